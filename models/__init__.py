"""The PostgreSQL catalogue.

Its folders each import only those before: `schema`, `records`, `integrity`, `operations`, `exporting`. It may
import the science, and `migrations`.
"""
