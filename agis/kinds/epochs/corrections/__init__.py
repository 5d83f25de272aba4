"""Which corrections imported epoch astrometry gets: priors that held-out sources have chosen.

It may import the rest of `kinds.epochs`, and what that may.
"""
