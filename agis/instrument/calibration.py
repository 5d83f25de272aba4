"""The geometric calibration (Lindegren et al. 2018, Sect. 3.3), built from declared effects.

Every CCD has the same block of parameters. Within a block they are ordered by direction and then by
the end of their granule, so that parameters which share observations lie close together.
"""

from collections.abc import Sequence
from itertools import pairwise, product
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from agis.constants import WINDOW_CLASSES
from agis.errors import InputError
from agis.instrument.focal_plane import FocalPlane
from agis.instrument.manifest import Manifest
from agis.numerics import intervals
from agis.numerics.kernel import Unrolled, inlined, kernel, unrolled
from agis.options import Direction, Effect, TimeAxis

# One parameter of a block. -1 marks a dependency that its effect does not have.
TERM = np.dtype(
    [("effect", np.int32), ("granule", np.int32), ("start_ns", np.int64), ("end_ns", np.int64)]
    + [(name, np.int16) for name in ("gate", "stitch_block", "window_class", "mu_degree", "time_degree")]
)


class Conditions(NamedTuple):
    """What the calibration of each observation may depend on."""

    time_ns: np.ndarray
    line: np.ndarray
    mu: np.ndarray
    window_class: np.ndarray
    colour: np.ndarray  # ν_eff − 1.6 µm⁻¹
    magnitude: np.ndarray  # G − 13


class CalibrationRows(NamedTuple):
    """Row i is the sum over k of value[i, k] × parameter[block[i] + column[i, k]]."""

    block: np.ndarray
    column: np.ndarray
    value: np.ndarray
    width: Unrolled

    def offsets_mas(self, parameters_mas: np.ndarray) -> np.ndarray:
        out = np.empty(len(self.block))
        _fill_offsets(self, parameters_mas, out)
        return out


@inlined
def calibration_offset(rows: CalibrationRows, i: int, parameters: np.ndarray) -> float:
    total = 0.0
    for k in range(len(rows.width)):
        total += rows.value[i, k] * parameters[rows.block[i] + rows.column[i, k]]
    return total


@kernel
def _fill_offsets(rows: CalibrationRows, parameters: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(out)):
        out[i] = calibration_offset(rows, i, parameters)


def shifted_legendre(fraction: np.ndarray, degree: int) -> np.ndarray:
    """Return P̃₀ to P̃_degree, orthogonal from 0 to 1, one per row."""
    return np.polynomial.legendre.legvander(2 * fraction - 1, degree).T


class CalibrationModel:
    """The parameters that a list of effects gives for one focal plane and timeline."""

    def __init__(self, effects: Sequence[Effect], focal_plane: FocalPlane, manifest: Manifest) -> None:
        self.effects = tuple(effects)
        self.focal_plane = focal_plane
        self._instrument = manifest.instrument
        self._axes_ns = {e.time_axis: np.array(getattr(manifest.timeline, e.time_axis)) for e in effects}
        self._choices = {
            "gate": focal_plane.gates,
            "stitch_block": np.arange(len(manifest.instrument.stitch_edges) + 1),
            "window_class": np.arange(WINDOW_CLASSES),
        }
        terms = np.array([term for i in range(len(effects)) for term in self._terms_of(i)], dtype=TERM)
        if len(terms) > np.iinfo(np.uint16).max:
            raise InputError(f"calibration.effects give {len(terms):,} parameters per CCD; the limit is 65,535.")
        across = np.array([effect.direction == "ac" for effect in effects], dtype=bool)[terms["effect"]]
        order = np.lexsort((-terms["start_ns"], terms["end_ns"], across))
        self.terms, self._across = terms[order], across[order]
        column = np.argsort(order).astype(np.uint16)
        # Per effect, the columns of its basis functions for each combination of granule and choices.
        self._columns = [column[terms["effect"] == i].reshape(-1, len(e.basis)) for i, e in enumerate(effects)]
        self.n_ccds = len(focal_plane.ccds)
        self.size = self.n_ccds * len(terms)

    def _terms_of(self, index: int) -> list[tuple]:
        effect = self.effects[index]
        axis_ns = self._axes_ns[effect.time_axis]
        choices: list[Any] = [values if name in effect.per else [-1] for name, values in self._choices.items()]
        return [
            (index, granule, start_ns, end_ns, *chosen, *degrees)
            for granule, (start_ns, end_ns) in enumerate(pairwise(axis_ns))
            for chosen in product(*choices)
            for degrees in effect.basis
        ]

    def columns_by_granule(self, effect: int) -> np.ndarray:
        """Return an effect's places within a block, one row per granule."""
        return self._columns[effect].reshape(len(self._axes_ns[self.effects[effect].time_axis]) - 1, -1)

    def per_parameter(self, per_effect: Sequence[float]) -> np.ndarray:
        """Spread one value per effect over all parameters."""
        return np.tile(np.array(per_effect)[self.terms["effect"]], self.n_ccds)

    def mu_fraction(self, mu: np.ndarray) -> np.ndarray:
        low, high = self._instrument.mu_range
        return (mu - low) / (high - low)

    def rows(self, direction: Direction, conditions: Conditions, colour_only: bool = False) -> CalibrationRows:
        """Return the rows that give Δη or Δζ in mas, from all effects or only the chromatic ones."""
        effects = {
            index: effect
            for index, effect in enumerate(self.effects)
            if effect.direction == direction and (effect.factor == "colour" or not colour_only)
        }
        degree = max((max(pair) for effect in effects.values() for pair in effect.basis), default=0)
        across_ccd = shifted_legendre(self.mu_fraction(conditions.mu).astype(np.float32), degree)
        granules = {axis: self._granules(axis, conditions.time_ns) for axis in {e.time_axis for e in effects.values()}}
        chosen = {
            "gate": np.searchsorted(self.focal_plane.gates, self.focal_plane.lines["gate"])[conditions.line],
            "stitch_block": np.searchsorted(self._instrument.stitch_edges, conditions.mu, side="right"),
            "window_class": conditions.window_class,
        }
        shape = len(conditions.line), sum(len(effect.basis) for effect in effects.values())
        column, value = np.empty(shape, np.uint16), np.empty(shape, np.float32)
        first = 0
        for index, effect in effects.items():
            cell, time_fraction = granules[effect.time_axis]
            for name, values in self._choices.items():
                if name in effect.per:
                    cell = cell * len(values) + chosen[name]
            column[:, first : first + len(effect.basis)] = self._columns[index].take(cell, axis=0)
            in_time = shifted_legendre(time_fraction, max(m for _, m in effect.basis))
            if effect.factor:
                in_time = in_time * getattr(conditions, effect.factor).astype(np.float32)
            for k, (mu_degree, time_degree) in enumerate(effect.basis):
                value[:, first + k] = across_ccd[mu_degree] * in_time[time_degree]
            first += len(effect.basis)
        block = (self.focal_plane.ccd_of_line * len(self.terms)).astype(np.uint32)[conditions.line]
        return CalibrationRows(block, column, value, unrolled(first))

    def _granules(self, axis: TimeAxis, time_ns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each time's granule, and t̃ within it."""
        axis_ns = self._axes_ns[axis]
        granule = np.searchsorted(axis_ns[1:-1], time_ns, side="right")
        return granule, ((time_ns - axis_ns[granule]) / np.diff(axis_ns)[granule]).astype(np.float32)

    def first_coupled(self) -> np.ndarray:
        """Return, for each parameter, the first one that can share an observation with it."""
        first = np.empty(len(self.terms), dtype=np.int64)
        for across in (False, True):
            (side,) = np.nonzero(self._across == across)
            terms = self.terms[side]
            first[side] = side[np.searchsorted(terms["end_ns"], terms["start_ns"], side="right")]
        return (first + len(self.terms) * np.arange(self.n_ccds)[:, None]).ravel()

    def constraints(self) -> sparse.csr_array:
        """Return the basic constraints C, with C @ parameters = 0.

        A shift of all observation lines is a change of attitude. So in each granule the ungated
        offsets of an effect sum to zero: along scan over both fields, across scan in each field.
        """
        terms = self.terms
        is_offset = np.array([effect.factor is None for effect in self.effects], dtype=bool)[terms["effect"]]
        (column,) = np.nonzero(is_offset & (terms["mu_degree"] == 0) & (terms["gate"] <= 0))
        group = np.unique(terms[["effect", "granule", "time_degree"]][column], return_inverse=True)[1]
        own_field = self._across[column] & (self.focal_plane.ccds["fov"] > 0)[:, None]
        sums, row = np.unique((2 * group + own_field).ravel(), return_inverse=True)
        parameter = (column + len(terms) * np.arange(self.n_ccds)[:, None]).ravel()
        return sparse.csr_array((np.ones(len(row)), (row, parameter)), shape=(len(sums), self.size))

    def regenerated(self, left_out_ns: np.ndarray) -> np.ndarray:
        """Return which parameters step 6 solves: the large-scale ones, and those of left-out granules."""
        large_scale = np.array([not (e.per or e.factor) for e in self.effects], dtype=bool)[self.terms["effect"]]
        spans, span = np.unique(np.c_[self.terms["start_ns"], self.terms["end_ns"]], axis=0, return_inverse=True)
        unseen = np.array([len(intervals.without(each[None], left_out_ns)) == 0 for each in spans], dtype=bool)
        return np.tile(large_scale | unseen[span], self.n_ccds)
