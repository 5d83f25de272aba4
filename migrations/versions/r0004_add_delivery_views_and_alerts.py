"""Add a view for each delivery, and alerts."""

import sqlalchemy as sa
from alembic import op
from sqlalchemy.dialects import postgresql

revision = "0004"
down_revision = "0003"

# Replaced, not dropped, so that its grants and the views built on it stay.
_PUBLISHED_VIEW = """
CREATE OR REPLACE VIEW gaia_source AS SELECT {columns}
FROM catalogue_source
WHERE run_id = (
    SELECT run_id
    FROM publication JOIN run ON run.id = run_id LEFT JOIN delivery_view USING (delivery_path)
    ORDER BY is_demo IS TRUE, publication.id DESC
    LIMIT 1
)
"""


def upgrade() -> None:
    op.create_table(
        "delivery_view",
        sa.Column("delivery_path", sa.Text(), nullable=False),
        sa.Column("name", sa.Text(), nullable=True),
        sa.Column("is_demo", sa.Boolean(), server_default=sa.false(), nullable=False),
        sa.PrimaryKeyConstraint("delivery_path", name=op.f("delivery_view_pkey")),
        sa.UniqueConstraint("name", name=op.f("delivery_view_name_key")),
    )
    op.create_table(
        "alert",
        sa.Column("id", sa.BigInteger(), sa.Identity(always=False), nullable=False),
        sa.Column("event", sa.Text(), nullable=False),
        sa.Column("subject", sa.Text(), nullable=False),
        sa.Column("details", postgresql.JSONB(), nullable=False),
        sa.Column("raised_at", sa.DateTime(timezone=True), server_default=sa.text("now()"), nullable=False),
        sa.Column("sent_at", sa.DateTime(timezone=True), nullable=True),
        sa.PrimaryKeyConstraint("id", name=op.f("alert_pkey")),
    )
    # Where `agis demo` has so far kept its delivery, under AGIS_HOME.
    op.execute(
        """INSERT INTO delivery_view (delivery_path, is_demo)
        SELECT DISTINCT delivery_path, true FROM run WHERE delivery_path LIKE '%/demo/0.1.0/delivery'"""
    )
    columns = op.get_bind().execute(sa.text("SELECT * FROM gaia_source LIMIT 0")).keys()
    op.execute(_PUBLISHED_VIEW.format(columns=", ".join(f'"{name}"' for name in columns)))
