"""The catalogue's tables, the names and summaries that they store, and the ways in and out of the database.

It may import the science, and `migrations`.
"""
