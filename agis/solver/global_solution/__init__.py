"""Solving for the instrument with the sources eliminated: the normal equations, their preconditioner, the iterations,
and the frame.

It may import `solver.equations`, `solver.sources` and `parallel`.
"""
