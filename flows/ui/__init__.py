"""Keeping the Prefect UI true to the catalogue: the states of flow runs, the audit log's events, and the artifacts.

It may import `flows.prefect_client`, `flows.storage`, `flows.alerting`, and whatever `flows` may.
"""
