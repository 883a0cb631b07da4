"""A user's own OpenFOAM case."""
