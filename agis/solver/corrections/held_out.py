"""Choosing the corrections: an effect is kept only as far as it predicts sources that were held out of its fit.

The primaries are dealt into two halves, and each is solved on its own. An effect that promises much is tested
first: do the corrections that one half gives match the residuals of the other half's sources? If so, it is
solved together with those kept before it, and the next is tested on what they leave.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from agis.instrument.epoch_mission import ATTITUDE, BASIC_ANGLE, EpochMission
from agis.options import SolutionOptions
from agis.solver.corrections.halves import Half
from agis.solver.corrections.shrinkage import Candidate, Cells, Proposal, Wander
from agis.solver.corrections.verdicts import Outcome, Verdict
from agis.solver.diagonal_blocks import ALONG_SCAN_PAIR
from agis.solver.parameter_prior import ParameterPrior

# An effect is tested if its own blocks promise this share of the significance that it needs.
_WORTH_A_TEST = 0.6
# An effect with many classes can mimic a simple one, and a little of another too. So those that promise this share
# of the largest gain are tested in the order in which they are declared.
_LEADING_SHARE = 0.1
# In units of the error of a transit's mean. An effect of this size can add an eighth to the sources' errors.
_MATTERS_FROM = 0.5
_FEWEST_DEGREES_OF_FREEDOM = 2.0
_LARGEST_SIGMA = 37.0  # beyond it, a probability underflows


class Choice(NamedTuple):
    prior: ParameterPrior
    verdicts: list[Verdict]


def choose_corrections(
    mission: EpochMission, halves: Sequence[Half], options: SolutionOptions, on_effect: Callable[[str], None]
) -> Choice:
    """With fewer than two halves nothing can be held out, and so nothing is kept."""
    verdicts = {
        name: Verdict(name, Outcome.UNDETERMINED) for name in (ATTITUDE, BASIC_ANGLE)[: 1 + bool(mission.spin.size)]
    }
    for effect in mission.calibration.effects:
        missing = ", ".join(mission.columns_missing(effect)) or None
        verdicts[effect.name] = Verdict(
            effect.name, Outcome.LOST if missing else Outcome.UNDETERMINED, missing_columns=missing
        )
    if len(halves) < 2 or not all(half.total_weight for half in halves):
        return Choice(ParameterPrior.frozen(mission), list(verdicts.values()))
    search = _Search(mission, halves, _candidates(mission, halves, options), options.epochs.keep_sigma)
    search.run(on_effect)
    return Choice(search.prior, list((verdicts | search.verdicts()).values()))


def _candidates(mission: EpochMission, halves: Sequence[Half], options: SolutionOptions) -> dict[str, Candidate]:
    sums, model = [half.sums for half in halves], mission.calibration
    bands = [each.attitude[: mission.knots.size, :, ALONG_SCAN_PAIR].copy() for each in sums]
    candidates: dict[str, Candidate] = {ATTITUDE: Wander(mission, bands, options.attitude.prior_mas)}
    if mission.spin.size:
        normals = [mission.spin.normal_matrix(each.spin_moments)[None] for each in sums]
        parameters = np.arange(mission.calibration_range.stop, mission.n_parameters)[None]
        candidates[BASIC_ANGLE] = Cells(parameters, normals, options.spin.prior_mas)
    for index, effect in enumerate(model.effects):
        if not mission.columns_missing(effect):
            (parameters, first), (_, second) = (model.cell_blocks(index, each.calibration) for each in sums)
            seen = first.any(axis=(1, 2)) | second.any(axis=(1, 2))
            if seen.any():
                own = mission.calibration_range.start + parameters[seen]
                candidates[effect.name] = Cells(own, [first[seen], second[seen]], effect.prior_mas)
    return candidates


class _Search:
    def __init__(
        self, mission: EpochMission, halves: Sequence[Half], candidates: Mapping[str, Candidate], keep_sigma: float
    ) -> None:
        self._halves, self._candidates, self._keep_sigma = halves, candidates, keep_sigma
        self._fits = [half.uncorrected() for half in halves]
        self._kept, self._significance = dict[str, Proposal](), dict[str, float]()
        self.prior = ParameterPrior.frozen(mission)

    def run(self, on_effect: Callable[[str], None]) -> None:
        while name := next(filter(self._passes_test, self._promising()), None):
            on_effect(name)
            self._free(name)
            self._fits = [half.refit(fit, self.prior) for half, fit in zip(self._halves, self._fits, strict=True)]
        # The first priors were chosen while the later effects still acted as noise.
        for name in self._kept:
            self._proposals[name] = self._candidates[name].proposal(self._fits)
            self._free(name)

    def _free(self, name: str) -> None:
        self._kept[name] = self._proposals[name]
        self.prior = self._candidates[name].freed(self.prior, self._kept[name])

    def _promising(self) -> list[str]:
        """Return the effects that are worth a test, in the order to test them. By chance alone, a gain is 2σ²."""
        self._proposals = {
            name: each.proposal(self._fits) for name, each in self._candidates.items() if name not in self._kept
        }
        self._misfits: list[np.ndarray] = []
        least_gain = 2 * (_WORTH_A_TEST * self._keep_sigma) ** 2
        gains = {name: each.gain for name, each in self._proposals.items() if each.gain > least_gain}
        leading = _LEADING_SHARE * max(gains.values(), default=0)
        return sorted(gains, key=lambda name: -min(gains[name], leading))

    def _passes_test(self, name: str) -> bool:
        halves, fits = self._halves, self._fits
        self._misfits = self._misfits or [h.misfits(fit.parameters_mas) for h, fit in zip(halves, fits, strict=True)]

        def change(sign: int) -> np.ndarray:
            """Return how each source's χ² changes with the other half's corrections, or with their opposite."""
            changes = []
            for own, half in enumerate(halves):
                trial_mas = fits[own].parameters_mas.copy()
                trial_mas[self._candidates[name].parameters] += sign * self._proposals[name].values_mas[1 - own]
                changes.append(half.misfits(trial_mas) - self._misfits[own])
            return np.concatenate(changes)

        added, subtracted = change(+1), change(-1)
        self._significance[name] = significance(agreement=(subtracted - added) / 4, size=(subtracted + added) / 2)
        return self._significance[name] >= self._keep_sigma and added.sum() < 0

    def verdicts(self) -> dict[str, Verdict]:
        total_weight = sum(half.total_weight for half in self._halves)
        findings = np.concatenate([np.concatenate(half.findings) for half in self._halves])
        matters_mas = _MATTERS_FROM * float(np.sqrt(findings["transits"].sum() / total_weight))
        needed = _needed_ratio(self._keep_sigma, findings["weight"])
        verdicts = {}
        for name, candidate in self._candidates.items():
            limit_mas = _limit_mas(candidate.information(), needed, total_weight / 2)
            outcome = Outcome.NOT_FOUND if limit_mas and limit_mas < matters_mas else Outcome.UNDETERMINED
            verdicts[name] = Verdict(name, outcome, significance=self._significance.get(name), limit_mas=limit_mas)
            if kept := self._kept.get(name):
                square = sum(candidate.square(half, kept.values_mas[1 - half]) for half in range(2))
                verdicts[name] = verdicts[name]._replace(
                    outcome=Outcome.KEPT,
                    size_mas=float(np.sqrt(square / total_weight)),
                    prior_mas=kept.sigma_mas,
                    time_scale_s=kept.time_scale_s,
                )
        return verdicts


def _degrees_of_freedom(weight: np.ndarray) -> float:
    """A few bright sources can carry all the weight, and then count as no more than a few."""
    return float(weight.sum() ** 2 / (weight @ weight)) - 1 if weight.any() else 0.0


def significance(agreement: np.ndarray, size: np.ndarray) -> float:
    """Return by how many σ the held-out sources agree with a prediction y.

    Per source, `agreement` is yᵀW r and `size` is yᵀW y. The error comes from the scatter between sources, so it
    holds whatever the noise within one. Both halves' sums have the same products of noise, which doubles it.
    """
    size = np.maximum(size, 0)
    if (freedom := _degrees_of_freedom(size)) < _FEWEST_DEGREES_OF_FREEDOM:
        return 0.0
    scatter = agreement - size * (agreement.sum() / size.sum())
    ratio = agreement.sum() / np.sqrt(2 * (scatter @ scatter) * (freedom + 1) / freedom + 1e-300)
    return float(np.clip(-special.ndtri(special.stdtr(freedom, -ratio)), -_LARGEST_SIGMA, _LARGEST_SIGMA))


def _needed_ratio(sigma: float, weight: np.ndarray) -> float:
    """Return Student's t for a significance, given each source's weight."""
    freedom = _degrees_of_freedom(weight)
    return -special.stdtrit(freedom, special.ndtr(-sigma)) if freedom >= _FEWEST_DEGREES_OF_FREEDOM else np.inf


def _limit_mas(information: np.ndarray, needed: float, half_weight: float) -> float | None:
    """Return the RMS size at which an effect with independent parameters would reach the needed ratio."""
    if not (information.any() and np.isfinite(needed)):
        return None

    def surplus(log_variance: float) -> float:
        signal = information * np.exp(log_variance) / information.mean()
        return float(np.sqrt(np.sum(signal**2 / (1 + signal)))) - needed

    relative_variance = np.exp(optimize.brentq(surplus, -30, 60, xtol=0.01))
    return float(np.sqrt(relative_variance * len(information) / half_weight))
