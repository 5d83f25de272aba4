"""The steps as Prefect tasks.

Each loads what it needs, calls the science, and stores the result. It may import `models` and the science.
"""
