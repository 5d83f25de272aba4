"""Reading and writing any table, whatever it holds.

A file goes one way: `kinds` names its format, `packing` unpacks it, a reader parses it, `matching` finds its columns,
and `columns` checks their values. It may import `numerics` and `sky`.
"""
