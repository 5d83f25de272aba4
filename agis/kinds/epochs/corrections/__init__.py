"""Which corrections imported epoch astrometry gets: priors that held-out sources have chosen, and a frame that stays
the archive's unless quasars move it.

It may import the solver's other folders.
"""
