"""The periodic hill: a stream function in quadratic splines on a sheared mesh."""
