"""What the global solution does differently for imported epoch astrometry.

That is its equations, priors that held-out sources have chosen, and a frame that stays the archive's.
"""
