"""Drop the foreign keys of the tables that have a row for each source, whose checks took a quarter of storing them.

A shard's rows commit together with its seal, which does name an existing run. A trigger deletes them with their run.
"""

from alembic import op

revision = "0010"
down_revision = "0009"

_TABLES = ("source", "source_solution", "catalogue_source")
_DELETE_WITH_THE_RUN = f"""
CREATE FUNCTION delete_the_sources_of_a_run() RETURNS trigger LANGUAGE plpgsql SET search_path FROM CURRENT
AS $$ BEGIN {" ".join(f"DELETE FROM {table} WHERE run_id = OLD.id;" for table in _TABLES)} RETURN NULL; END $$;
CREATE TRIGGER with_its_sources AFTER DELETE ON run FOR EACH ROW EXECUTE FUNCTION delete_the_sources_of_a_run()
"""


def upgrade() -> None:
    for table in _TABLES:
        op.drop_constraint(f"{table}_run_id_fkey", table)
    op.execute(_DELETE_WITH_THE_RUN)
