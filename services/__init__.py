"""Starting, finding and stopping PostgreSQL and Prefect, and the client of a Dask cluster.

It may import `models` and the science.
"""
