"""Thin Prefect tasks, and the services behind them: the cache, Dask and MLflow."""
