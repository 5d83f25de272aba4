"""Gaia's epoch astrometry on its way through the seven steps: into a delivery, into shards, and out again corrected."""
