"""Every setting, with its default and its meaning, and the file that changes them.

It may import `formats`.
"""
