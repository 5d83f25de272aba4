"""The validation report: its inputs, its charts, and the page and JSON that it writes.

It may import `delivery`, `published`, `solver`, and what they may.
"""
