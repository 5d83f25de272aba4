"""Fitting a shard's sources robustly, by the paper's weights or by the mission's noise model."""

from typing import NamedTuple

import numpy as np

from agis.instrument.mission import Mission
from agis.instrument.observations import Shard
from agis.numerics.groups import sums_of
from agis.solver.sources.source_update import Prior, SourceRows, SourceUpdate, Weighting, update_sources
from agis.solver.sources.transit_means import Transits
from agis.solver.sources.transit_update import TransitFit, update_by_transit


class RobustFit(NamedTuple):
    """Transits and their fits come as pairs, along and across scan. The paper's weights know of neither."""

    update: SourceUpdate
    transits: tuple[Transits, ...] = ()
    fits: tuple[TransitFit, ...] = ()

    def total_weight(self, along: SourceRows) -> np.ndarray:
        """Return the weight of all of each source's along-scan observations on a shift that they have in common."""
        if self.fits:
            return sums_of(self.transits[0].offsets, self.fits[0].weight)
        return sums_of(along.offsets, self.update.along.weight)


def transits_of(mission: Mission, shard: Shard) -> tuple[Transits, Transits]:
    """Return the transits of a shard's along-scan and across-scan equations, with their shared noise."""
    assert mission.noise_model is not None
    observations, g_mag, both = shard.observations, shard.sources["phot_g_mean_mag"], []
    for column, rows in (("shared_al", slice(None)), ("shared_ac", observations.across_rows)):
        source = observations.source[rows]
        transits = Transits.of(source, observations.transit_id[rows], len(g_mag))
        first = transits.starts[:-1]
        shared_mas = mission.noise_model.at(column, g_mag, source[first], observations.time_ns[rows][first])
        transits.shared_mas2[:] = np.square(shared_mas)
        both.append(transits)
    return both[0], both[1]


def robust_fit(
    mission: Mission, shard: Shard, rows: tuple[SourceRows, SourceRows], prior: Prior, dof_bug: bool = False
) -> RobustFit:
    if mission.noise_model is None:
        return RobustFit(update_sources(*rows, prior, Weighting.ROBUST, dof_bug=dof_bug))
    transits = transits_of(mission, shard)
    update, *fits = update_by_transit(rows, transits, prior)
    return RobustFit(update, transits, tuple(fits))
