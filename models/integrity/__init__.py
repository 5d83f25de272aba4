"""Checking that what a run stored is still what it wrote.

It may import `models.records`, `models.schema` and the science.
"""
