"""Deliveries of Gaia's epoch astrometry (format 2): importing them, solving their corrections, and applying those.

It may import `kinds`, and what that may.
"""
