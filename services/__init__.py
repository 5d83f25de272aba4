"""The local services under AGIS_HOME: PostgreSQL and the Prefect server."""
