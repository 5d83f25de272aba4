"""The `agis` command: its arguments, and what it prints.

It holds no science. It may import everything else.
"""
