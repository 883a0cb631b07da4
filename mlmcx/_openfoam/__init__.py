"""OpenFOAM as a flow solver."""
