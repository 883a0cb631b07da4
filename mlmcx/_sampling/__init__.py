"""Drawing samples of a model on Dask workers."""
