"""The two ways to weigh a source's observations, behind one interface: the paper's, and by transit."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from agis.instrument.mission import Mission
from agis.instrument.noise_model import NoiseModel
from agis.instrument.observations import Shard
from agis.numerics.groups import sums_of
from agis.numerics.search import count_edges_up_to
from agis.solver.sources.source_update import Prior, SourceRows, SourceUpdate, Weighting, update_sources
from agis.solver.sources.transit_means import Transits
from agis.solver.sources.transit_update import TransitFit, update_by_transit

# The equations along scan, and those across.
BothWays = tuple[SourceRows, SourceRows]
# Too wide to bias anything: it only keeps the fit regular for an instrument without chromaticity.
_PSEUDO_COLOUR_PRIOR_PER_UM = 100.0
_COLOUR = 5


@dataclass(frozen=True)
class SourceFits:
    """The fits of a shard's sources, to observations whose errors are independent."""

    along: SourceRows
    update: SourceUpdate

    def total_weight(self) -> np.ndarray:
        """Return the weight of all of each source's along-scan observations on a shift that they have in common."""
        return sums_of(self.along.offsets, self.update.along.weight)

    def misfit_of_means(self) -> Sequence[np.ndarray]:
        """Return each source's χ² of its transits' means along scan, and its degrees of freedom; here, zeros."""
        return list(np.zeros((2, len(self.update.solved))))

    def shared_shares(self, rows: Sequence[np.ndarray]) -> Sequence[np.ndarray]:
        """Return `TransitFit.shared_share` at some rows of each direction, or nothing if no errors are shared."""
        return []


@dataclass(frozen=True)
class FitsByTransit(SourceFits):
    """Transits and their fits come as pairs, along and across scan."""

    transits: tuple[Transits, Transits]
    fits: tuple[TransitFit, TransitFit]

    def total_weight(self) -> np.ndarray:
        return sums_of(self.transits[0].offsets, self.fits[0].weight)

    def misfit_of_means(self) -> Sequence[np.ndarray]:
        offsets, fit = self.transits[0].offsets, self.fits[0]
        return sums_of(offsets, fit.weight * fit.mean_mas**2), sums_of(offsets, fit.downweight * (1 - fit.leverage))

    def shared_shares(self, rows: Sequence[np.ndarray]) -> Sequence[np.ndarray]:
        parts = zip(rows, self.transits, self.fits, strict=True)
        return [fit.shared_share.take(count_edges_up_to(transits.starts, own) - 1) for own, transits, fit in parts]


class ColourFit(NamedTuple):
    """The fits of the five parameters, and the change of ν_eff that was solved with them."""

    fits: SourceFits
    shift_per_um: np.ndarray
    error_per_um: np.ndarray


class Weigher(ABC):
    """Fits each source of a shard on its own, and finds the weights of its observations as it does."""

    @abstractmethod
    def fit(self, shard: Shard, rows: BothWays, prior: Prior | None = None) -> SourceFits:
        """Solve for as many parameters as the equations have."""

    @abstractmethod
    def fit_with_colour(self, shard: Shard, rows: BothWays, by_colour: Sequence[np.ndarray]) -> ColourFit:
        """Solve for the colour too. `by_colour` are the partials that `colour_partials` gives."""

    @abstractmethod
    def shared_variances_mas2(self, shard: Shard) -> Sequence[np.ndarray | float]:
        """Return, for the equations of each direction, the variance that they share with the rest of their transit."""

    def _fit_six(self, shard: Shard, rows: BothWays, by_colour: Sequence[np.ndarray]) -> ColourFit:
        prior = Prior.none(len(shard.sources), 6)
        prior.weight[:, _COLOUR] = _PSEUDO_COLOUR_PRIOR_PER_UM**-2
        along, across = (each.with_parameter(slope) for each, slope in zip(rows, by_colour, strict=True))
        fits = self.fit(shard, (along, across), prior)
        return ColourFit(fits, fits.update.correction[:, _COLOUR], fits.update.errors[:, _COLOUR])


@dataclass(frozen=True)
class ByThePaper(Weigher):
    """Outliers are single observations, and a source has one excess noise (Lindegren et al. 2012, Sect. 5.1)."""

    weighting: Weighting = Weighting.ROBUST
    dof_bug: bool = False

    def fit(self, shard: Shard, rows: BothWays, prior: Prior | None = None) -> SourceFits:
        prior = prior or Prior.none(len(shard.sources), len(rows[0].design))
        return SourceFits(rows[0], update_sources(*rows, prior, self.weighting, dof_bug=self.dof_bug))

    def fit_with_colour(self, shard: Shard, rows: BothWays, by_colour: Sequence[np.ndarray]) -> ColourFit:
        """The paper solves the five parameters again, with the colour that a fit of six has given."""
        six, shift_per_um, error_per_um = self._fit_six(shard, rows, by_colour)
        along, across = (
            each._replace(residual_mas=each.residual_mas - slope * np.repeat(shift_per_um, np.diff(each.offsets)))
            for each, slope in zip(rows, by_colour, strict=True)
        )
        five = self.fit(shard, (along, across))
        # The colour came from the same observations, so its uncertainty belongs in the errors.
        drag = six.update.covariance[:, :_COLOUR, _COLOUR] / error_per_um[:, None]
        five.update.covariance[:] += drag[:, :, None] * drag[:, None, :]
        return ColourFit(five, shift_per_um, error_per_um)

    def shared_variances_mas2(self, shard: Shard) -> Sequence[float]:
        return 0.0, 0.0


@dataclass(frozen=True)
class ByTransit(Weigher):
    """The CCDs of a transit share the error that a noise model gives, and a whole transit can be an outlier."""

    model: NoiseModel

    def fit(self, shard: Shard, rows: BothWays, prior: Prior | None = None) -> FitsByTransit:
        transits, prior = self._transits(shard), prior or Prior.none(len(shard.sources), len(rows[0].design))
        update, along, across = update_by_transit(rows, transits, prior)
        return FitsByTransit(rows[0], update, transits, (along, across))

    def fit_with_colour(self, shard: Shard, rows: BothWays, by_colour: Sequence[np.ndarray]) -> ColourFit:
        found = self._fit_six(shard, rows, by_colour)
        six = found.fits.update
        five = six._replace(correction=six.correction[:, :_COLOUR], covariance=six.covariance[:, :_COLOUR, :_COLOUR])
        return found._replace(fits=replace(found.fits, update=five))

    def shared_variances_mas2(self, shard: Shard) -> Sequence[np.ndarray]:
        return [each.per_row(each.shared_mas2) for each in self._transits(shard)]

    def _transits(self, shard: Shard) -> tuple[Transits, Transits]:
        observations, g_mag, both = shard.observations, shard.sources["phot_g_mean_mag"], []
        for column, rows in (("shared_al", slice(None)), ("shared_ac", observations.across_rows)):
            source = observations.source[rows]
            transits = Transits.of(source, observations.transit_id[rows], len(g_mag))
            first = transits.starts[:-1]
            shared_mas = self.model.at(column, g_mag, source[first], observations.time_ns[rows][first])
            transits.shared_mas2[:] = np.square(shared_mas)
            both.append(transits)
        return both[0], both[1]


def weigher_of(mission: Mission, dof_bug: bool = False) -> Weigher:
    """Return the robust weights of a mission: by transit if it has a noise model, and else the paper's."""
    return ByThePaper(dof_bug=dof_bug) if mission.noise_model is None else ByTransit(mission.noise_model)
