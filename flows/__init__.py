"""Prefect flows, and the ways to start them. Only `prefect_client` may be the first to import Prefect."""
