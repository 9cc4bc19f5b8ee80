"""The same job on many files: naming the outputs, and running them here or on a Dask cluster."""
