"""Getting a run's results out as files that say where they came from, and holding such files against the catalogue.

It may import the rest of `models`, and the science.
"""
