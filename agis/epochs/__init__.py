"""`agis fit`: fitting Gaia's epoch astrometry source by source, for one source or for more than fit in memory.

It may import `formats`, `published` and `solver`.
"""
