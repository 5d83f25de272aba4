"""Epoch astrometry on its way through the seven steps: into a delivery, into shards, and out again corrected.

It may import `epochs`, `delivery`, and what they may.
"""
