"""The instrument's part of the sources' errors: random draws of it, and the catalogue's errors that follow.

It may import `sources`, `equations` and `global_solution`.
"""
