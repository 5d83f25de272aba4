"""Deriving the corrective attitude in step 1, from the spin rates that successive CCDs give (paper, Sect. 3.2).

It may import `solver`, and what that may.
"""
