"""The least-squares solutions.

The three modules here are those that the steps call, and the folders hold their parts, each importing only those before
it: `sources`, `equations`, `global_solution`, `decisions`, `corrections`. It may import `instrument`, `parallel`, and
what they may.
"""
