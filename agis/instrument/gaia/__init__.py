"""The real satellite: its design, its scanning law and its data releases.

It may import the rest of `instrument`, and what that may.
"""
