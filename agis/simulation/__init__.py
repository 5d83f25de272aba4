"""Simulated missions and epoch astrometry, with their truth.

No solver imports this. It may import `forecast`, `imported`, and what they may.
"""
