"""Storage: one xarray Dataset a level, in zarr."""
