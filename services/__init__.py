"""Starting, finding and stopping PostgreSQL and Prefect, Prefect's reading of cron, and the client of a Dask cluster.

It may import `models` and the science.
"""
