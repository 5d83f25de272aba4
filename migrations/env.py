"""Runs the migrations on the connection that `agis.models.schema.database` hands over."""

from alembic import context

from agis.models.schema.database import VERSION_TABLE
from agis.models.schema.tables import metadata

context.configure(
    connection=context.config.attributes["connection"], target_metadata=metadata, version_table=VERSION_TABLE
)
context.run_migrations()
