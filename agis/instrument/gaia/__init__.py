"""The real satellite: its design, its scanning law and its data releases, and the mission that its epoch astrometry
makes.

It may import the rest of `instrument`, and what that may.
"""
