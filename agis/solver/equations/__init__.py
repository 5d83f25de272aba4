"""How an observation becomes an equation.

This is where CCD centroids and epoch astrometry differ. It may import `solver.sources` and `instrument`.
"""
