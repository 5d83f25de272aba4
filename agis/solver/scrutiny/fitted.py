"""A shard of primaries after a fit by transit, as every kind of scrutiny starts from it."""

from collections.abc import Callable, Sequence
from functools import cached_property
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from agis.instrument.mission import InstrumentSolution, Load, Mission
from agis.instrument.noise_model import NoiseModel
from agis.instrument.observations import Observations, Shard
from agis.numerics.groups import sums_of
from agis.parallel.division import Division
from agis.solver.equations.linearising import linearise
from agis.solver.equations.weighing import ByTransit
from agis.solver.sources.source_update import SourceUpdate
from agis.solver.sources.transit_means import PLAIN_SIGMA

Item = tuple[Load, np.ndarray]


class Pulls(NamedTuple):
    """Residuals over their errors, and 1 over those errors.

    They are clipped and not faded out, since a fault that turns observations into outliers must show too.
    """

    pull: np.ndarray
    sharpness: np.ndarray

    @classmethod
    def of(cls, residual_mas: np.ndarray, variance_mas2: np.ndarray) -> "Pulls":
        sharpness = 1 / np.sqrt(variance_mas2)
        return cls(np.clip(residual_mas * sharpness, -PLAIN_SIGMA, PLAIN_SIGMA), sharpness)


class Fitted:
    def __init__(self, shard: Shard, astrometry: np.ndarray, mission: Mission, instrument: InstrumentSolution) -> None:
        self.shard, self.astrometry = shard, astrometry
        model = mission.noise_model or NoiseModel()
        self.mission = mission if model is mission.noise_model else mission.with_noise_model(model)
        self.equations = linearise(self.mission, instrument, self.shard, self.astrometry, self.shard.sources["nu_eff"])
        found = ByTransit(model).fit(shard, self.equations.both_ways)
        self.update, self.transits, self.fits = found.update, found.transits, found.fits

    @cached_property
    def first(self) -> Observations:
        """The first observation of each transit."""
        return self.shard.observations.take(self.transits[0].starts[:-1])

    @cached_property
    def mean_mas(self) -> np.ndarray:
        """Each transit's mean along-scan residual, even if it has no weight."""
        starts, fit = self.transits[0].starts, self.update.along
        weight = fit.weight + 1e-200
        return sums_of(starts, weight * fit.residual_mas) / sums_of(starts, weight)

    def pulls(self, with_set_aside: bool) -> tuple[Pulls, Pulls]:
        """Return those of the transits' means along scan, and of the observations about them."""
        transits, fit, observations = self.transits[0], self.fits[0], self.shard.observations
        variance_mas2 = self.equations.along.variance_mas2
        if with_set_aside and np.isinf(variance_mas2).any():
            variance_mas2 = np.where(np.isinf(variance_mas2), observations.error_al_mas**2, variance_mas2)
        factor = np.where(self.update.solved, fit.inflation, np.inf)
        variance_mas2 = variance_mas2 * factor[observations.source]
        with np.errstate(divide="ignore"):
            mean_mas2 = 1 / sums_of(transits.starts, 1 / variance_mas2)
        mean_mas2 += transits.shared_mas2 + transits.per_transit(fit.excess_mas2)
        inside_mas = self.update.along.residual_mas - transits.per_row(self.mean_mas)
        return Pulls.of(self.mean_mas, mean_mas2), Pulls.of(inside_mas, variance_mas2)


class PostFit(NamedTuple):
    """A shard's residuals after a fit of each source, along and across scan."""

    load: Load
    along_mas: np.ndarray
    across_mas: np.ndarray

    @classmethod
    def of(cls, load: Load, update: SourceUpdate) -> "PostFit":
        return cls(load, *(each.residual_mas.astype(np.float32) for each in (update.along, update.across)))


class Surveyed(NamedTuple):
    """What a survey leaves with a worker, for one group of shards."""

    totals: list[Any]
    post_fits: list[PostFit]


class Primaries(NamedTuple):
    """The primaries at one solution, ready to be gone through. `sample` marks those of a shard that count."""

    mission: Mission
    division: Division
    items: Sequence[Item]
    instrument: InstrumentSolution
    sample: Callable[[Shard], np.ndarray] | None = None

    def totals(self, *measures: Callable[[Fitted], Any]) -> list[Any]:
        """Fit every shard once, and return each measure's sum over the shards. Measures return arrays or lists."""
        return self.surveyed(*measures)[0]

    def surveyed(self, *measures: Callable[[Fitted], Any]) -> tuple[list[Any], Sequence[Any]]:
        """Return the totals, and the handles of the groups' `Surveyed`."""
        workers, groups = self.division.workers, self.division.groups_of(self.items)
        kept = workers.keep(_of_group, groups, measures, self.sample, self.mission, self.instrument)
        return _added(workers.fetch(attrgetter("totals"), kept)), kept


def _added(terms: Any) -> list[Any]:
    total: list[Any] = []
    for term in terms:
        total = [a + b for a, b in zip(total, term, strict=True)] if total else term
    return total


def _of_group(
    items: Sequence[Item],
    measures: Sequence[Callable[[Fitted], Any]],
    sample: Callable[[Shard], np.ndarray] | None,
    mission: Mission,
    instrument: InstrumentSolution,
) -> Surveyed:
    totals, post_fits = list[Any](), []
    for load, astrometry in items:
        shard = load(mission)
        keep = sample(shard) if sample else np.ones(len(astrometry), dtype=bool)
        fitted = Fitted(shard.with_sources(keep), astrometry[keep], mission, instrument)
        totals = _added([totals, [measure(fitted) for measure in measures]])
        post_fits += [] if sample else [PostFit.of(load, fitted.update)]
    return Surveyed(totals, post_fits)
