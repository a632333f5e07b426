"""What the tasks run on: the cache, Dask, the servers and MLflow, and the session that opens them."""
