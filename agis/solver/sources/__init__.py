"""The robust fit of one source to its equations, and the record of the result.

It may import `numerics` and `sky`.
"""
