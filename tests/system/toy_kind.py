"""A third kind of delivery, in a table with a row for each along-scan position and no instrument to solve.

`python -m tests.system.toy_kind` is the `agis` command with this kind added.
"""

import sys
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from agis.cli.main import main
from agis.delivery.folder import Delivery, sky_positions, source_records
from agis.delivery.sorting import StoredForm
from agis.delivery.spool import PLACE
from agis.formats.reading import read_batches
from agis.instrument.gaia.density import TransitCounts
from agis.instrument.observations import Observations, Shard
from agis.kinds import registry
from agis.kinds.epochs.defaults import for_epochs
from agis.kinds.epochs.mission import Census, EpochMission
from agis.kinds.kind import DeliveryKind, Ingested, Posed, totals_of
from agis.kinds.summaries import Sharded
from agis.solver.global_solution.parameter_prior import ParameterPrior
from agis.solver.primary import PrimaryState

FORMAT = 7
WHOLE = ("transit", "time", "line")
REAL = {"x": "centroid_pos_al", "angle": "scan_pos_angle", "factor": "parallax_factor_al", "lag": "obs_time_bary_corr"}


class ToyDelivery(Delivery):
    SOURCE_COLUMNS = ("source_id", "ra", "dec", "radial_velocity", "phot_g_mean_mag")

    def sources_in(self, table):
        return source_records(table, self.SOURCE_COLUMNS, sky_positions(table, table.doubles))


@dataclass
class ToyForm(StoredForm):
    delivery: Delivery

    def parsed(self, path, plan):
        for batch in read_batches(path, ("source_id", "sigma", *WHOLE, *REAL)):
            columns = {name: batch.integers(name) for name in WHOLE} | {
                name: batch.floats(name) for name in (*REAL, "sigma")
            }
            yield pa.table(columns | {PLACE: plan.locate(batch, self.delivery)})

    def to_store(self, rows):
        return rows.sort_by([(PLACE, "ascending"), ("time", "ascending")])

    def surveyed(self, layers, sources, is_reused):
        return sum(map(len, layers)), None


class ToyMission(EpochMission):
    """It borrows the equation of an along-scan position."""

    def shard(self, store, digests, sources, places):
        rows = pa.concat_tables(map(store.get_table, digests)).sort_by([(PLACE, "ascending"), ("time", "ascending")])
        observations = Observations.at(*(rows[name].to_numpy() for name in (PLACE, "time", "line")))
        observations.transit_id[:], observations.error_al_mas[:], observations.mu[:] = (
            rows["transit"],
            rows["sigma"],
            900,
        )
        unknown = dict.fromkeys((*self.columns_read, "ac_rate"), np.full(len(rows), np.nan))
        columns = unknown | {name: rows[own].to_numpy() for own, name in REAL.items()}
        if places is None:
            return Shard(sources, observations, columns)
        (own,) = np.nonzero(np.isin(observations.source, places))
        return Shard(sources, observations.of_sources(places), {name: each[own] for name, each in columns.items()})


def as_it_came(stepped, anchors, options):
    return PrimaryState(stepped.instrument, stepped.astrometry)


class Toy(DeliveryKind):
    holds = "toy positions"
    delivery = ToyDelivery

    def settings(self, given):
        return for_epochs(given)

    def ingest(self, sorting, settings, divide):
        shards = [shard for shard, _ in sorting.shards(ToyForm(sorting.delivery))]
        return Ingested(shards, {}, Sharded(**totals_of(shards)))

    def mission(self, kept, settings):
        counts, span_ns = TransitCounts(), kept.manifest.timeline.mission
        counts.add(np.linspace(*span_ns, 1000)[1:-1].astype(np.int64))
        return ToyMission.of(kept.manifest, Census(counts.density(span_ns), {}), settings)

    def posed(self, problem, on_progress):
        solver, state = problem.solver()
        return Posed(replace(solver, prior=ParameterPrior.frozen(problem.mission), fix_frame=as_it_came), state)


KIND = Toy()

if __name__ == "__main__":
    registry.MODULES[FORMAT] = "tests.system.toy_kind"
    sys.exit(main())
