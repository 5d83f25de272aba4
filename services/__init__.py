"""The services that a run uses: PostgreSQL, the Prefect server and worker, and a Dask cluster."""
