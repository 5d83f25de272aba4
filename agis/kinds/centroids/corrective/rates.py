"""Along-scan rates from successive CCDs, and the geometric model that they need.

A rate is kept as the turn, in mas, that the start attitude misses between two observations of a transit.
The source's own errors cancel in it. The CCDs' offsets do not, so they are first fitted to the turns
themselves, with the along-scan effects of Table 2 on the earlier CCD of each pair.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from agis.constants import NS_PER_S, NS_PER_YEAR, REFERENCE_NU_EFF_PER_UM, RSE_PER_INTERDECILE_RANGE
from agis.instrument.calibration import CalibrationModel
from agis.instrument.observations import Shard
from agis.instrument.rows import add_offsets, offset_tables
from agis.instrument.spin import SpinModel
from agis.kinds.centroids.mission import CentroidMission
from agis.parallel.block_store import BlockStore, Budget
from agis.parallel.division import Division
from agis.settings.effects import TABLE_2, CalibrationOptions, Effect
from agis.settings.solution import SpinOptions
from agis.sky.coordinates import astrometry_of
from agis.solver.equations.linearising import linearise
from agis.solver.global_solution.diagonal_blocks import add_calibration, empty_envelopes
from agis.solver.global_solution.normal_kernels import NO_VALUES, Block, PerEquation, reduce_block
from agis.solver.global_solution.preconditioner import CalibrationInverse

RATE = np.dtype(
    [("time_ns", np.int64)]  # midway between the two observations
    + [(name, np.float32) for name in ("half_step_s", "exposure_s", "turn_mas", "variance_mas2")]
    + [("half", np.uint8)]  # of the sources: the two halves have independent errors
)
# An image drifts across scan, and so meets the two CCDs at different columns.
_DRIFT = Effect(
    name="drift", direction="al", time_axis="coarse", basis=((0, 0), (1, 0)), factor="ac_rate", prior_mas=1.0
)
_EFFECTS = CalibrationOptions(effects=(*(effect for effect in TABLE_2 if effect.direction == "al"), _DRIFT))
# Each round clips the turns at this many times their scatter, so that clanks and hits barely pull.
_CLIPPING_SIGMA = (30.0, 4.0, 2.5, 2.5, 2.5)
_SPIKE_SIGMA = 4.0
_SAMPLE_SIZE = 20_000
# The calibration is fitted to a sample of shards, with up to the larger of these numbers of observations.
_FEWEST_TO_CALIBRATE, _OBSERVATIONS_PER_PARAMETER = 8_000_000, 250


class _Pairs(NamedTuple):
    """One value per observation, for the pair that it begins. One that begins none has no weight."""

    block: Block
    change_mas: np.ndarray  # of the residual


def excess_variance(residual_mas: np.ndarray, variance_mas2: np.ndarray) -> float:
    """Return what to add to the variances for a robust scatter of 1 about zero."""
    some = slice(None, None, len(residual_mas) // _SAMPLE_SIZE + 1)
    needed_mas2 = (2 * RSE_PER_INTERDECILE_RANGE * residual_mas[some]) ** 2 - variance_mas2[some]
    return max(float(np.quantile(needed_mas2, 0.8)), 0.0) if len(needed_mas2) else 0.0


class RateMeter:
    """The calibration of the turns in some shards. The pairs that it was fitted to stay with the workers."""

    def __init__(
        self, mission: CentroidMission, division: Division, shards: Sequence[Callable[[], Shard]], n_observations: int
    ) -> None:
        model = CalibrationModel(_EFFECTS, mission.focal_plane, mission.manifest)
        self._mission = mission = replace(mission, calibration=model, spin=SpinModel(SpinOptions(harmonics=0)))
        stride = max(-(-n_observations // max(_FEWEST_TO_CALIBRATE, _OBSERVATIONS_PER_PARAMETER * model.size)), 1)
        self._workers, groups = division.workers, division.groups_of(shards[::stride])
        others = [shard for number, shard in enumerate(shards) if number % stride]
        self._others = division.groups_of(others) if others else []
        self._groups = self._workers.keep(_measure, groups, division.budget.share(len(groups)), mission)

        prior_weight = model.per_parameter([effect.prior_mas**-2 for effect in model.effects])
        (envelopes,) = self._workers.total(_envelopes, self._groups, mission)
        inverse = CalibrationInverse(model, envelopes, prior_weight, self._workers.local_threads)
        self._calibration_mas = np.zeros(model.size)
        for clip_sigma in _CLIPPING_SIGMA:
            (pull,) = self._workers.total(_clipped_pull, self._groups, mission, self._calibration_mas, clip_sigma)
            self._calibration_mas = self._calibration_mas + inverse.solve(pull - prior_weight * self._calibration_mas)

    def hand_over(self, receive: Callable[..., Any], *shared: Any) -> list[Any]:
        """Call `receive(batches, *shared)` on the workers, with each group's batches of RATE records."""
        given, fetch = (self._mission, self._calibration_mas, receive, *shared), self._workers.fetch
        return [*fetch(_hand_over, self._groups, *given), *fetch(_measure_and_hand_over, self._others, *given)]


def _measure(shards: Sequence[Callable[[], Shard]], budget: Budget, mission: CentroidMission) -> BlockStore[_Pairs]:
    store: BlockStore[_Pairs] = BlockStore(budget)
    for pairs in _pairs(shards, mission):
        store.append(pairs)
    return store


def _pairs(shards: Sequence[Callable[[], Shard]], mission: CentroidMission) -> Iterator[_Pairs]:
    nominal = mission.nominal_solution()
    for load in shards:
        sources, observations, _ = load()
        shard = Shard(sources, observations._replace(error_ac_mas=np.full_like(observations.error_ac_mas, np.nan)))
        nu_eff = np.nan_to_num(sources["nu_eff"], nan=REFERENCE_NU_EFF_PER_UM)
        along, _, rows, _ = linearise(mission, nominal, shard, astrometry_of(sources), nu_eff)
        weight = 1 / (along.variance_mas2 + np.roll(along.variance_mas2, -1))
        for end in ("late_slot", "stop_slot"):
            weight[rows.bundles["start"] + rows.bundles[end] - 1] = 0
        block = Block(rows, PerEquation(weight.astype(np.float32), NO_VALUES.across), np.zeros((len(sources), 5, 5)))
        yield _Pairs(block, (np.roll(along.residual_mas, -1) - along.residual_mas).astype(np.float32))


def _envelopes(group: BlockStore[_Pairs], mission: CentroidMission) -> tuple[np.ndarray]:
    envelopes = empty_envelopes(mission.calibration)
    for pairs in group:
        add_calibration(pairs.block, mission.layout, mission.calibration, envelopes)
    return (envelopes,)


def _calibrated(
    group: Iterable[_Pairs], mission: CentroidMission, calibration_mas: np.ndarray
) -> Iterator[tuple[Block, np.ndarray]]:
    tables = offset_tables(mission.calibration, calibration_mas)
    for block, change_mas in group:
        calibrated_mas = change_mas.astype(np.float64)
        add_offsets(block.rows, mission.layout, tables, calibrated_mas, np.empty(0))
        yield block, calibrated_mas


def _clipped_pull(
    group: BlockStore[_Pairs], mission: CentroidMission, calibration_mas: np.ndarray, clip_sigma: float
) -> tuple[np.ndarray]:
    sums, nothing = (
        mission.empty_sums(),
        mission.empty_sums()._replace(calibration=mission.calibration.table(0 * calibration_mas, np.float32)),
    )
    for block, change_mas in _calibrated(group, mission, calibration_mas):
        variance_mas2, is_pair = 1 / np.maximum(block.weight.along, 1e-30), block.weight.along > 0
        limit_mas = clip_sigma * np.sqrt(variance_mas2 + excess_variance(change_mas[is_pair], variance_mas2[is_pair]))
        clipped = PerEquation(np.clip(change_mas.astype(np.float32), -limit_mas, limit_mas), NO_VALUES.across)
        reduce_block(block, mission.layout, nothing, clipped, sums)
    return (mission.calibration.from_table(sums.calibration),)


def _measure_and_hand_over(shards: Sequence[Callable[[], Shard]], mission: CentroidMission, *given: Any) -> Any:
    return _hand_over(_pairs(shards, mission), mission, *given)


def _hand_over(
    group: Iterable[_Pairs],
    mission: CentroidMission,
    calibration_mas: np.ndarray,
    receive: Callable[..., Any],
    *shared: Any,
) -> Any:
    return receive((_records(mission, *each) for each in _calibrated(group, mission, calibration_mas)), *shared)


def _records(mission: CentroidMission, block: Block, change_mas: np.ndarray) -> np.ndarray:
    """Return RATE records, with times of seconds as they would be at scale 1."""
    rows, weight, scale = block.rows, block.weight.along, mission.manifest.instrument.scale
    # One bad observation raises a turn and lowers the next, which no clank does.
    significance = change_mas * np.sqrt(weight)
    is_spike = np.minimum(np.abs(significance[:-1]), np.abs(significance[1:])) > _SPIKE_SIGMA
    is_spike &= np.abs(change_mas[:-1] + change_mas[1:]) < np.abs(change_mas[:-1]) / 2
    (first,) = np.nonzero(
        (weight > 0) & ~np.r_[is_spike, False][: len(weight)] & ~np.r_[False, is_spike][: len(weight)]
    )

    index = np.repeat(np.arange(len(rows.bundles)), rows.bundles["stop_slot"] - rows.bundles["first_slot"])[first]
    before, after, half_years = rows.place[first], rows.place[first + 1], rows.bundles["half_years"][index]
    years = rows.bundles["years"][index] + (before + after) / 2 * half_years
    exposure_s = mission.focal_plane.by_gated_row(mission.focal_plane.lines["exposure"]).max(axis=1)
    records = np.empty(len(first), RATE)
    records["time_ns"] = mission.manifest.epoch_ns + (years * NS_PER_YEAR).astype(np.int64)
    records["half_step_s"] = (after - before) * half_years * (scale * NS_PER_YEAR / NS_PER_S / 2)
    records["exposure_s"] = (scale * exposure_s[rows.bundles["gated_row"]])[index]
    records["turn_mas"], records["variance_mas2"] = -change_mas[first], 1 / weight[first]
    records["half"] = np.repeat(np.arange(len(rows.factors)) % 2, np.diff(rows.offsets))[index]
    return records
