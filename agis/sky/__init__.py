"""The sky as any observer sees it: coordinates, the solar system, a source's proper direction, and rotations of the
frame.

It may import `numerics`.
"""
