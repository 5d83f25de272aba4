"""Saving and loading each kind of thing that a run has: one module for each.

It may import `models.schema` and the science.
"""
