"""Splines, intervals, statistics and linear algebra, and the tools with which kernels are compiled.

Nothing here knows of astronomy. It may import only the constants.
"""
