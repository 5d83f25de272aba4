"""`agis fit`: fitting Gaia's epoch astrometry source by source, for one source or for more than fit in memory.

`reading` finds the tables, `table` says what their columns mean, and `checks` and `faults` judge the values: `agis
import` shares these. `single_star` solves a batch, `bulk` any number of them, and `job` makes the output.

It may import `formats`, `published` and `solver`.
"""
