"""Deliveries of CCD centroids (format 1), from which the whole instrument is solved.

It may import `kinds`, and what that may.
"""
