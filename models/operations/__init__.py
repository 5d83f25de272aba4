"""What people do with whole runs: branch, publish, prune, compare, export and report on them.

It may import the rest of `models`, and the science.
"""
