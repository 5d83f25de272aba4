"""The stored draws of a run's shared errors, and the joint covariance of sources that follows from them."""

from collections.abc import Sequence

import numpy as np
from sqlalchemy import ARRAY, BigInteger, Connection, any_, delete, insert, literal, select

from agis.errors import DamageError, InputError
from agis.formats.checksums import Checksum
from agis.formats.store import ArrayStore
from agis.kinds.summaries import PrimarySolved
from agis.sky.coordinates import PARAMETERS
from agis.solver.errors.joint import Drawn
from agis.solver.sources.solutions import FIVE_PARAMETERS, covariance_of

from ..records import runs, seals, sources
from ..schema.bulk import fetch_columns
from ..schema.steps import Stage, Step
from ..schema.tables import catalogue_source, drawn_shard, source

_DRAWS = "draws"


def store_draws(store: ArrayStore, responses_mas: np.ndarray) -> str:
    """Put one shard's (source, parameter, draw) into the store."""
    return store.put({name: responses_mas[:, k].astype(np.float32).ravel() for k, name in enumerate(PARAMETERS)})


def save_draws(db: Connection, run_id: int, digests: Sequence[str], n_draws: int) -> None:
    """Replace a run's draws by the stored ones of all its shards."""
    runs.find_run(db, run_id, solved=True, lock=True)
    db.execute(delete(drawn_shard).filter_by(run_id=run_id))
    db.execute(insert(drawn_shard).values(run_id=run_id), [{"shard": n, "sha256": x} for n, x in enumerate(digests)])
    seals.seal_small(db, run_id, seals.Besides.DRAWS)
    seals.put(db, run_id, seals.Besides.DRAWS, _DRAWS, Checksum(n_draws))


def recorded_draws(db: Connection, run_id: int) -> int:
    """Return how many draws a run has, which its files no longer tell if they are damaged."""
    for each in seals.recorded(db, run_id, seals.Besides.DRAWS, _DRAWS).values():
        return each.n_rows
    raise DamageError(f"Run {run_id} has no record of its number of draws. `agis covariance {run_id}` makes new ones.")


def has_draws(db: Connection, run_id: int) -> bool:
    return db.execute(select(drawn_shard).filter_by(run_id=run_id).limit(1)).first() is not None


def load_draws(db: Connection, store: ArrayStore, run_id: int, source_ids: np.ndarray) -> Drawn:
    """Return the draws of sources that the run's catalogue has with five parameters, in the order given."""
    digests: dict[int, str] = dict(db.execute(select(*drawn_shard.c["shard", "sha256"]).filter_by(run_id=run_id)).all())
    if not digests:
        raise InputError(f"Run {run_id} has no draws of its errors yet. `agis covariance {run_id}` makes them.")
    query = (
        select(*source.c["source_id", "shard", "place", "phot_g_mean_mag"])
        .join(catalogue_source, (catalogue_source.c.source_id == source.c.source_id))
        .where(source.c.run_id == run_id, catalogue_source.c.run_id == run_id)
        .where(catalogue_source.c.astrometric_params_solved == FIVE_PARAMETERS)
        .where(source.c.source_id == any_(literal(source_ids.tolist(), ARRAY(BigInteger))))
    )
    found = fetch_columns(db, query.order_by(source.c.source_id))
    if len(absent := np.setdiff1d(source_ids, found["source_id"])):
        more = f", nor {len(absent) - 1:,} more of those asked for" * (len(absent) > 1)
        raise InputError(f"The catalogue of run {run_id} has no five-parameter source {absent[0]}{more}.")

    summary = runs.summary_of(db, run_id, Step.PRIMARY)
    assert isinstance(summary, PrimarySolved)
    formal, shared, rows = [], [], []
    for shard in np.unique(found["shard"]).tolist():
        solutions, (own,) = sources.load_solutions(db, run_id, Stage.FINAL, shard), np.nonzero(found["shard"] == shard)
        # The query's rows are unchecked, so the shard is loaded for its seal.
        sources.load_sources(db, run_id, shard)
        place, columns = found["place"][own], store.get(digests[shard])
        shared.append(np.stack([columns[name].reshape(len(solutions), -1)[place] for name in PARAMETERS], axis=1))
        formal.append(covariance_of(solutions[place]))
        rows.append(own)
    wanted = np.searchsorted(found["source_id"], source_ids)
    order = np.argsort(np.concatenate(rows))[wanted]
    unit = summary.error_model.unit_variance_of(found["phot_g_mean_mag"][wanted])[:, None, None]
    return Drawn(source_ids, unit * np.concatenate(formal)[order], np.sqrt(unit) * np.concatenate(shared)[order])
