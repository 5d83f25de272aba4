"""`agis predict`: when the scanning law takes a position across the fields, and what errors that gives.

It may import `kinds`, `published`, and what they may.
"""
