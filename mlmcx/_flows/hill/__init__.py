"""Flow over periodic hills."""
