"""What people do with whole runs: branch, replay, publish, prune, compare and report on them.

It may import `models.integrity`, `models.records`, `models.schema` and the science.
"""
