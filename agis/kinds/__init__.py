"""The kinds of delivery. Each is one folder behind the interface in `kind.py`, and `registry.py` finds it.

No code outside those folders asks which kind it has. It may import `validation`, `delivery` and what they may.
"""
