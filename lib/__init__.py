"""The mathematics, the readers and the report. Nothing here knows Prefect, MLflow or Dask."""
