"""Refitting Gaia's epoch astrometry, for one source or for more than fit in memory."""
