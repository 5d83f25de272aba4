"""The input of a run: opening and checking its folder, telling whether it has fully arrived, and sorting its
observations into shards.

It may import `formats`, `instrument` and `solver`.
"""
