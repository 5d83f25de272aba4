"""From the columns that a table has to those that a command wants, and an account of what was taken.

It may import `formats.columns` and the modules beneath it, but no reader.
"""
