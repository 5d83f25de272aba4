"""The PostgreSQL catalogue.

Its folders each import only those before: `schema`, `records`, `operations`. It may import the science, and
`migrations`.
"""
