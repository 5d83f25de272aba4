"""The tables that others publish: Gaia's `gaia_source`, DR2's correction of its errors, and ICRF3.

It may import `formats`, `sky` and `solver.sources`.
"""
