"""How work on shards is shared among threads or Dask workers, and where their equations stay between iterations.

It may import only the errors.
"""
