"""A reader for each format. `agis.formats.reading` picks among them.

It may import `formats.matching`, and what that may.
"""
