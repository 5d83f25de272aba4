"""How a scanning satellite measures: its attitude, focal plane, calibration and basic angle, and the layout of their
parameters.

It may import `numerics`, `sky` and `settings`.
"""
