"""`agis orbits`: searching epoch astrometry for the accelerations and orbits that companions cause.

It may import `epochs`, and what that imports.
"""
