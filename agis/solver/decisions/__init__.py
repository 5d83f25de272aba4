"""Decisions about the catalogue: which sources are primaries, which solutions are accepted, which are duplicates, and
whether the whole is fit to publish.

It may import `solver.global_solution`, and what that may.
"""
