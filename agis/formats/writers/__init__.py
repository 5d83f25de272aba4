"""A writer for each format. `agis.formats.writing` picks among them.

It may import the rest of `formats` but `writing`.
"""
