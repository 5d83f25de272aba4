"""Add seals, the audit log, the record of exports, and the delivery of alerts."""

import sqlalchemy as sa
from alembic import op
from sqlalchemy.dialects import postgresql

revision = "0006"
down_revision = "0005"

_MOMENT = sa.DateTime(timezone=True)
_APPEND_ONLY = """
CREATE FUNCTION refuse_to_change_the_audit_log() RETURNS trigger LANGUAGE plpgsql
AS $$ BEGIN RAISE EXCEPTION 'The audit log is append-only.'; END $$;
CREATE TRIGGER append_only BEFORE UPDATE OR DELETE OR TRUNCATE ON audit_log
FOR EACH STATEMENT EXECUTE FUNCTION refuse_to_change_the_audit_log()
"""


def _now(name: str) -> sa.Column:
    return sa.Column(name, _MOMENT, server_default=sa.text("now()"), nullable=False)


def _texts(*names: str, nullable: bool = False) -> list[sa.Column]:
    return [sa.Column(name, sa.Text(), nullable=nullable) for name in names]


def _of_run(table: str) -> list[sa.Column | sa.ForeignKeyConstraint]:
    link = sa.ForeignKeyConstraint(["run_id"], ["run.id"], name=op.f(f"{table}_run_id_fkey"), ondelete="CASCADE")
    return [sa.Column("run_id", sa.BigInteger(), nullable=False), link]


def upgrade() -> None:
    _extend_tables()
    _create_the_log()
    op.create_table(
        "seal",
        *_of_run("seal"),
        *_texts("step", "name"),
        sa.Column("shard", sa.Integer(), autoincrement=False, nullable=False),
        sa.Column("n_rows", sa.BigInteger(), nullable=False),
        *_texts("checksum"),
        sa.Column("column_names", sa.ARRAY(sa.Text()), nullable=True),
        sa.PrimaryKeyConstraint("run_id", "step", "name", "shard", name=op.f("seal_pkey")),
    )
    op.create_table(
        "exported_file",
        sa.Column("id", sa.BigInteger(), sa.Identity(always=False), nullable=False),
        *_of_run("exported_file"),
        *_texts("table_name", "sha256", "content_checksum", "user_name", "host"),
        _now("exported_at"),
        sa.PrimaryKeyConstraint("id", name=op.f("exported_file_pkey")),
    )
    op.create_table(
        "inbox_tick",
        *_texts("inbox"),
        _now("ended_at"),
        sa.Column("succeeded_at", _MOMENT, nullable=True),
        sa.PrimaryKeyConstraint("inbox", name=op.f("inbox_tick_pkey")),
    )
    op.create_table(
        "flow_heartbeat",
        *_texts("flow_run_id"),
        _now("heartbeat_at"),
        sa.PrimaryKeyConstraint("flow_run_id", name=op.f("flow_heartbeat_pkey")),
    )


def _extend_tables() -> None:
    op.add_column("run", sa.Column("publishes", sa.Boolean(), server_default=sa.true(), nullable=False))
    op.add_column("run", sa.Column("solution_id", sa.BigInteger(), nullable=True))
    op.add_column("run", sa.Column("replay_of", sa.BigInteger(), nullable=True))
    op.create_foreign_key(op.f("run_replay_of_fkey"), "run", "run", ["replay_of"], ["id"])
    op.execute(
        """UPDATE run SET solution_id = (SELECT solution_id FROM catalogue_source WHERE run_id = run.id LIMIT 1)
        WHERE status IN ('completed', 'withheld')"""
    )
    op.add_column("inbox_delivery", sa.Column("settings", postgresql.JSONB(), server_default="{}", nullable=False))
    op.add_column("alert", sa.Column("calls", sa.Integer(), server_default="0", nullable=False))
    op.add_column("alert", sa.Column("next_call_at", _MOMENT, nullable=True))
    op.add_column("alert", sa.Column("delivered_at", _MOMENT, nullable=True))
    op.add_column("alert", sa.Column("last_error", sa.Text(), nullable=True))


def _create_the_log() -> None:
    op.create_table(
        "audit_log",
        sa.Column("id", sa.BigInteger(), autoincrement=False, nullable=False),
        sa.Column("at", _MOMENT, nullable=False),
        *_texts("action", "via", "checksum"),
        sa.Column("run_id", sa.BigInteger(), nullable=True),
        *_texts("run_name", "user_name", "host", "reason", nullable=True),
        sa.Column("details", postgresql.JSONB(), nullable=False),
        sa.PrimaryKeyConstraint("id", name=op.f("audit_log_pkey")),
    )
    op.create_index("audit_log_run_id_index", "audit_log", ["run_id"])
    op.get_bind().exec_driver_sql(_APPEND_ONLY)
    op.create_table(
        "audit_state",
        _now("began_at"),
        sa.Column("last_unlogged_publication", sa.BigInteger(), nullable=False),
        sa.Column("last_shown_entry", sa.BigInteger(), nullable=True),
        sa.PrimaryKeyConstraint("began_at", name=op.f("audit_state_pkey")),
    )
    op.execute("INSERT INTO audit_state (last_unlogged_publication) SELECT coalesce(max(id), 0) FROM publication")
