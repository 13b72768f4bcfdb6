"""What carries out a request: a Prefect flow on threads or on Dask, or this process alone."""
