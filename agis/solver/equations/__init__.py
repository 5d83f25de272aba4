"""How an observation becomes an equation.

It may import `solver.sources` and `instrument`.
"""
