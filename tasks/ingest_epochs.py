"""Step 1 for a delivery of imported epoch astrometry."""

from agis.delivery.sorting import Sorting
from agis.errors import InputError
from agis.imported.sharding import CensusTaker, store_census, stored_shards
from agis.instrument.gaia.epoch_mission import EpochMission
from agis.settings.solution import check_for_epochs

from ..models.schema.summaries import EpochsIngested, LostEffect
from .support.context import Run
from .support.shards import Ingested


def ingest_epochs(run: Run, sorting: Sorting) -> Ingested:
    """ESA has already applied its own basic-angle corrector and corrective attitude, so there are none to derive."""
    check_for_epochs(run.settings)
    delivery, taker = sorting.delivery, CensusTaker()
    shards = list(stored_shards(sorting, run.store, taker))
    if not any(shard.n_observations for shard in shards):
        raise InputError(f"{delivery.folder}: no observation is marked as used and has all its values.")
    census = taker.census(delivery.manifest.timeline.mission)
    mission = EpochMission.of(delivery.manifest, census, run.settings)
    lost = {effect.name: mission.columns_missing(effect) for effect in mission.calibration.effects}
    summary = EpochsIngested(
        sources=sum(shard.n_sources for shard in shards),
        observations=sum(shard.n_observations for shard in shards),
        shards=len(shards),
        transits=int(census.density.transits.sum()),
        lost_effects=[LostEffect(effect=name, columns=columns) for name, columns in lost.items() if columns],
        has_mu="mu" in mission.columns,
    )
    return Ingested(shards, store_census(run.store, census), summary)
