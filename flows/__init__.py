"""The Prefect flows, their deployments, and the life of a run.

Stored deployments name these modules, so they may not move. Only `prefect_client` may be the first to import Prefect.
It may import `tasks`, `services`, `models` and the science.
"""
