"""Simulated missions and epoch astrometry, with their truth.

No solver imports this. It may import `forecast`, `kinds`, and what they may.
"""
