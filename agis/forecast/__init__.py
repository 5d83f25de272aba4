"""`agis predict`: when the scanning law takes a position across the fields, and what errors that gives.

It may import `delivery`, `published`, and what they may.
"""
