"""Dask clusters: local, SLURM and PBS."""
