"""The sections of the report, one to a module.

It may import the rest of `validation` but `report` and `inputs`, and what that may.
"""
