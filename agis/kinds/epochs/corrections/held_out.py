"""Choosing the corrections: an effect is kept only as far as it predicts sources that were held out of its fit.

The primaries are dealt into two halves, and each is solved on its own. An effect that promises much is tested
first: do the corrections that one half gives match the residuals of the other half's sources? If so, it is
solved together with those kept before it, and the next is tested on what they leave.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np

from agis.instrument.mission import InstrumentSolution
from agis.kinds.epochs.corrections.halves import Half, HalfFit, Halving
from agis.kinds.epochs.corrections.shrinkage import Candidate, CellEffect, Proposal, Wander
from agis.kinds.epochs.corrections.significance import least_detectable_mas, needed_ratio, significance
from agis.kinds.epochs.corrections.verdicts import Outcome, Verdict
from agis.kinds.epochs.mission import EpochMission
from agis.parallel.workers import side_by_side
from agis.settings.effects import ATTITUDE, BASIC_ANGLE, Effect
from agis.settings.solution import SolutionOptions
from agis.solver.global_solution.diagonal_blocks import ALONG_SCAN_PAIR
from agis.solver.global_solution.parameter_prior import ParameterPrior
from agis.solver.problem import PrimaryProblem

# An effect is tested if its own blocks promise this share of the significance that it needs.
_WORTH_A_TEST = 0.6
# An effect with many classes can mimic a simple one, and a little of another too. So those that promise this share
# of the largest gain are tested in the order in which they are declared.
_LEADING_SHARE = 0.1
# In units of the error of a transit's mean. An effect of this size can add an eighth to the sources' errors.
_MATTERS_FROM = 0.5
# Iterations stop once they lower χ² by less than this, which no test of an effect can notice.
_CHI2_TOLERANCE = 1.0
# Of an effect's gain. If a rough fit of the other effects leaves this much of it, and that is significant, they
# cannot replace it.
_ROUGH_SHARE, _IRREPLACEABLE_SHARE = 0.01, 0.3
# Iterations on an error that has a χ² of one stop once they absorb less than this.
_PROBE_TOLERANCE = 1e-3


class Choice(NamedTuple):
    prior: ParameterPrior
    verdicts: list[Verdict]
    start: InstrumentSolution  # for the solution of all primaries


def choose_corrections(problem: PrimaryProblem, on_effect: Callable[[str], None]) -> Choice:
    """With fewer than two halves nothing can be held out, and so nothing is kept."""
    mission, start, is_final = cast(EpochMission, problem.mission), problem.start, not problem.provisional
    verdicts = {
        name: Verdict(name, Outcome.UNDETERMINED) for name in (ATTITUDE, BASIC_ANGLE)[: 1 + bool(mission.spin.size)]
    }
    for effect in mission.calibration.effects:
        missing = ", ".join(mission.columns_missing(effect)) or None
        verdicts[effect.name] = Verdict(
            effect.name, Outcome.LOST if missing else Outcome.UNDETERMINED, missing_columns=missing
        )
    search = _Search(problem)
    if not search.weigh_at(start):
        return Choice(ParameterPrior.frozen(mission), list(verdicts.values()), start)
    search.add_effects(on_effect)
    if is_final and not start.parameters_mas.any() and search.mean_fit_mas.any():
        # Until now the errors that were found had counted as the sources' own noise, and lowered their weights.
        search.weigh_at(start := start._replace(parameters_mas=search.mean_fit_mas))
        search.add_effects(on_effect)
    if is_final:
        search.drop_stand_ins()
    return Choice(search.prior(), list((verdicts | search.verdicts(is_final)).values()), start)


def _candidates(mission: EpochMission, halves: Sequence[Half], options: SolutionOptions) -> dict[str, Candidate]:
    sums, model = [half.sums for half in halves], mission.calibration
    bands = [each.attitude[: mission.knots.size, :, ALONG_SCAN_PAIR].copy() for each in sums]
    candidates: dict[str, Candidate] = {ATTITUDE: Wander(mission, bands, options.attitude.prior_mas)}
    if mission.spin.size:
        normals = [mission.spin.normal_matrix(each.spin_moments)[None] for each in sums]
        parameters = np.arange(mission.calibration_range.stop, mission.n_parameters)[None]
        candidates[BASIC_ANGLE] = CellEffect(parameters, normals, options.spin.prior_mas)
    for index, effect in enumerate(model.effects):
        if not (mission.columns_missing(effect) or _adds_nothing(effect, model.effects[:index], mission)):
            (parameters, first), (_, second) = (model.cell_blocks(index, each.calibration) for each in sums)
            seen = first.any(axis=(1, 2)) | second.any(axis=(1, 2))
            if seen.any():
                own = mission.calibration_range.start + parameters[seen]
                candidates[effect.name] = CellEffect(own, [first[seen], second[seen]], effect.prior_mas)
    return candidates


def _adds_nothing(effect: Effect, earlier: Sequence[Effect], mission: EpochMission) -> bool:
    """With few data, an axis of time has one granule, and a drift on it only repeats a lasting effect."""
    timeline = mission.manifest.timeline
    return len(getattr(timeline, effect.time_axis)) == 2 and any(
        (each.time_axis, each.per, each.factor) == ("mission", effect.per, effect.factor)
        and set(effect.basis) <= set(each.basis)
        for each in earlier
    )


class _Solved:
    """Both halves' fits with some effects kept."""

    def __init__(self, halves: Sequence[Half], fits: Sequence[HalfFit], threads: int) -> None:
        self.halves, self.fits, self.threads = halves, fits, threads

    def refitted(self, prior: ParameterPrior, chi2_tolerance: float = _CHI2_TOLERANCE) -> "_Solved":
        """The halves go side by side, so that the workers have one's product to do while the other's is used."""
        fits = side_by_side(lambda i: self.halves[i].refit(self.fits[i], prior, chi2_tolerance), (0, 1), self.threads)
        return _Solved(self.halves, fits, self.threads)

    @cached_property
    def _misfits(self) -> list[np.ndarray]:
        return [half.misfits(fit.parameters_mas) for half, fit in zip(self.halves, self.fits, strict=True)]

    def held_out_change(self, candidate: Candidate, proposal: Proposal, sign: int) -> np.ndarray:
        """Return how each source's χ² changes with the other half's corrections, or with their opposite."""
        changes = []
        for own, half in enumerate(self.halves):
            trial_mas = self.fits[own].parameters_mas.copy()
            trial_mas[candidate.parameters] += sign * proposal.values_mas[1 - own]
            changes.append(half.misfits(trial_mas) - self._misfits[own])
        return np.concatenate(changes)


class _Search:
    def __init__(self, problem: PrimaryProblem) -> None:
        self._mission, self._options = cast(EpochMission, problem.mission), problem.options
        self._halving, self._keep_sigma = Halving(problem), problem.options.epochs.keep_sigma
        self._kept, self._significance = dict[str, Proposal](), dict[str, float]()
        nothing = HalfFit(np.zeros(self._mission.n_parameters), np.empty(0))
        self._solved = _Solved([], [nothing, nothing], problem.gatherer.workers.local_threads)

    @property
    def _halves(self) -> Sequence[Half]:
        return self._solved.halves

    @property
    def mean_fit_mas(self) -> np.ndarray:
        return np.mean([fit.parameters_mas for fit in self._solved.fits], axis=0)

    def weigh_at(self, instrument: InstrumentSolution) -> bool:
        """Go on with the weights that an instrument gives, and say whether both halves have any."""
        self._solved.halves = []  # there may be no room for two sets of equations
        halves = self._halving.at(instrument)
        if len(halves) < 2 or not all(half.total_weight for half in halves):
            return False
        fits = [half.fit_at(fit.parameters_mas) for half, fit in zip(halves, self._solved.fits, strict=True)]
        self._solved = _Solved(halves, fits, self._solved.threads)
        self._candidates = _candidates(self._mission, halves, self._options)
        if self._kept:
            self._tune_again()
            self._solved = self._solved.refitted(self.prior())
        return True

    def prior(self, without: str = "") -> ParameterPrior:
        prior = ParameterPrior.frozen(self._mission)
        for name, proposal in self._kept.items():
            prior = prior if name == without else self._candidates[name].freed(prior, proposal)
        return prior

    def add_effects(self, on_effect: Callable[[str], None]) -> None:
        while found := next((each for each in self._promising() if self._passes_test(self._solved, *each)), None):
            on_effect(found[0])
            self._kept |= [found]
            self._solved = self._solved.refitted(self.prior())
        self._tune_again()

    def drop_stand_ins(self) -> None:
        """Test each effect again with those kept after it, for which it may only have stood in."""
        for name in list(self._kept)[:-1]:
            if self._is_refined(name):
                continue
            candidate, whole_gain, prior = self._candidates[name], self._kept[name].gain, self.prior(without=name)
            others = self._solved.refitted(prior, max(_ROUGH_SHARE * whole_gain, _CHI2_TOLERANCE))
            if candidate.proposal(others.fits).gain > _IRREPLACEABLE_SHARE * whole_gain > 2 * self._keep_sigma**2:
                continue
            others = others.refitted(prior)
            if not self._passes_test(others, name, candidate.proposal(others.fits)):
                self._solved = others
                del self._kept[name]
                self._tune_again()

    def _is_refined(self, name: str) -> bool:
        """An effect with more classes or granules can always replace a simple one, which is no reason to drop that."""
        return any(self._refines(other, name) for other in self._kept)

    def _refines(self, name: str, simple: str) -> bool:
        effects = {effect.name: effect for effect in self._mission.calibration.effects}
        own, other = effects.get(name), effects.get(simple)
        return bool(own and other and own is not other and own.factor == other.factor and {*own.per} >= {*other.per})

    def _left_for(self, name: str) -> float:
        """Return the gain that shrinking the simpler kept effects leaves, and that this one would find as its own."""
        unfitted = [fit._replace(parameters_mas=np.zeros_like(fit.parameters_mas)) for fit in self._solved.fits]
        simpler = (self._candidates[each] for each in self._kept if self._refines(name, each))
        return sum(max(each.proposal(unfitted).gain, 0.0) for each in simpler)

    def _tune_again(self) -> None:
        """An effect's first prior was chosen while the later effects still acted as noise."""
        self._kept = self._proposals(list(self._kept))

    def _proposals(self, names: Sequence[str]) -> dict[str, Proposal]:
        made = side_by_side(
            lambda name: self._candidates[name].proposal(self._solved.fits), names, self._solved.threads
        )
        return dict(zip(names, made, strict=True))

    def _promising(self) -> list[tuple[str, Proposal]]:
        """Return the effects that are worth a test, in the order to test them. By chance alone, a gain is 2σ²."""
        least_gain = 2 * (_WORTH_A_TEST * self._keep_sigma) ** 2
        proposals = self._proposals([name for name in self._candidates if name not in self._kept]).items()
        worthy = [
            (name, proposal)
            for name, proposal in proposals
            if proposal.gain > least_gain and proposal.gain > least_gain + self._left_for(name)
        ]
        leading = _LEADING_SHARE * max((proposal.gain for _, proposal in worthy), default=0)
        return sorted(worthy, key=lambda pair: -min(pair[1].gain, leading))

    def _passes_test(self, solved: _Solved, name: str, proposal: Proposal) -> bool:
        added, subtracted = (solved.held_out_change(self._candidates[name], proposal, sign) for sign in (1, -1))
        self._significance[name] = significance(agreement=(subtracted - added) / 4, size=(subtracted + added) / 2)
        return self._significance[name] >= self._keep_sigma and added.sum() < 0

    def _visible_share(self, name: str) -> float:
        """Return the share of a random error of this kind that the sources and the kept effects leave to be seen."""
        candidate, error_mas = self._candidates[name], np.zeros(self._mission.n_parameters)
        probe = np.random.default_rng(0).standard_normal(candidate.parameters.shape)
        error_mas[candidate.parameters] = probe = probe / np.sqrt(candidate.square(0, probe))
        left = self._halves[0].unabsorbed_pull(error_mas, self.prior(), _PROBE_TOLERANCE)[candidate.parameters]
        return min(float(np.linalg.norm(left) / np.linalg.norm(candidate.times(0, probe))), 1.0)

    def verdicts(self, is_final: bool) -> dict[str, Verdict]:
        total_weight = sum(half.total_weight for half in self._halves)
        findings = np.concatenate([np.concatenate(half.findings) for half in self._halves])
        matters_mas = _MATTERS_FROM * float(np.sqrt(findings["transits"].sum() / total_weight))
        needed = needed_ratio(self._keep_sigma, findings["weight"])
        verdicts = {}
        for name, candidate in self._candidates.items():
            limit_mas = least_detectable_mas(candidate.information(), needed, total_weight / 2)
            if limit_mas and is_final and name not in self._kept:
                limit_mas /= max(self._visible_share(name), _PROBE_TOLERANCE)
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
