"""Workers on a Dask cluster, which may be jobs of Slurm.

It may import the rest of `services`, and what that may.
"""
