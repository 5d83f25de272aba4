"""What the primaries' residuals say: their noise, bad stretches of CCDs, missing effects, and the bright stars' frame.

It may import `sources`, `equations` and `global_solution`.
"""
