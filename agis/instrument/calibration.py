"""The geometric calibration (Lindegren et al. 2018, Sect. 3.3), built from declared effects.

Every CCD has the same block of parameters, ordered by direction and then by the end of their granule.
Kernels read them as a table of (row, column, slot), in which a transit finds its nine CCDs side by side.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import pairwise, product
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import legendre
from scipy import sparse

from agis.constants import NS_PER_YEAR, WINDOW_CLASSES
from agis.errors import InputError
from agis.instrument.focal_plane import SLOTS, FocalPlane
from agis.instrument.manifest import Manifest, Timeline
from agis.instrument.observations import Observations
from agis.numerics import intervals
from agis.numerics.compile_time import Constants, constants_of
from agis.numerics.envelope import diagonal_places
from agis.numerics.search import count_edges_up_to
from agis.settings.effects import CalibrationOptions, ColumnFactor, Direction, Effect

_CELL_FIELDS = ("gate", "stitch_block", "window_class", "column_bin", "column_class")
# One parameter of a block. -1 marks a dependency that its effect does not have.
TERM = np.dtype(
    [("effect", np.int32), ("granule", np.int32), ("start_ns", np.int64), ("end_ns", np.int64)]
    + [(name, np.int16) for name in (*_CELL_FIELDS, "factor_term", "mu_degree", "time_degree")]
)
# The last class of a column holds the observations that have no value in it, or one that the run never saw.
UNKNOWN_CLASS = -2
_SWITCHES = 63
NO_CLASSES: Mapping[str, np.ndarray] = {}

# The places of an effect's factor among those of a source. The functions of columns come after these.
FACTORS = (None, "colour", "magnitude", "ac_rate")


# A bundle may cross one edge between pixel columns. An effect that changes there has a cell on either side.
WHOLE, EARLY, LATE = range(3)


class BasisFunction(NamedTuple):
    cell: int  # among those of a bundle
    offset: int  # within the cell
    side: int
    factor: int
    mu_degree: int
    time_degree: int
    switch: int  # the bit of `Basis.switches` that turns it on, or −1 if it is always on


class Basis(NamedTuple):
    """The effects of one direction, as kernels read them."""

    functions: Constants  # rows of BasisFunction
    # Per column of the table: the middle of its granule in years from the reference epoch, and 2 over its length.
    granule: np.ndarray
    switches: int = -1


def shifted_legendre(fraction: np.ndarray, degree: int) -> np.ndarray:
    """Return P̃₀ to P̃_degree, orthogonal from 0 to 1, one per row."""
    return legendre.legvander(2 * fraction - 1, degree).T


class CalibrationModel:
    """The parameters that a list of effects gives for one focal plane and timeline."""

    def __init__(
        self,
        options: CalibrationOptions,
        focal_plane: FocalPlane,
        manifest: Manifest,
        classes: Mapping[str, np.ndarray] = NO_CLASSES,
        are_corrections: bool = False,
    ) -> None:
        """`classes` has the sorted values of each dependency that comes from a column of the delivery.

        With `are_corrections`, the parameters are small changes to a calibration that has been applied already.
        """
        self.effects = effects = options.all_effects
        self.focal_plane, self.classes, self._are_corrections = focal_plane, classes, are_corrections
        self.column_factors = list(dict.fromkeys(e.factor for e in effects if isinstance(e.factor, ColumnFactor)))
        self._instrument, self._epoch_ns = manifest.instrument, manifest.epoch_ns
        self._axes_ns = {e.time_axis: np.array(getattr(manifest.timeline, e.time_axis)) for e in effects}
        self._mu_edges = {
            "stitch_block": np.array(manifest.instrument.stitch_edges),
            "column_bin": np.linspace(*manifest.instrument.mu_range, options.column_bins + 1)[1:-1],
        }
        self._choices = {
            "gate": focal_plane.gates,
            "stitch_block": np.arange(len(manifest.instrument.stitch_edges) + 1),
            "window_class": np.arange(WINDOW_CLASSES),
            "column_bin": np.arange(options.column_bins),
        }
        for name, values in classes.items():
            self._choices[name] = np.r_[values if name in _CELL_FIELDS else np.arange(len(values)), UNKNOWN_CLASS]
        terms = np.array([term for i in range(len(effects)) for term in self._terms_of(i)], dtype=TERM)
        if len(terms) > np.iinfo(np.uint16).max:
            raise InputError(f"calibration.effects give {len(terms):,} parameters per CCD; the limit is 65,535.")
        across = np.array([effect.direction == "ac" for effect in effects], dtype=bool)[terms["effect"]]
        order = np.lexsort((-terms["start_ns"], terms["end_ns"], across))
        self.terms, self._across = terms[order], across[order]
        column = np.argsort(order).astype(np.uint16)
        # Per effect, the columns of its basis functions for each combination of granule and choices.
        self._columns = [
            column[terms["effect"] == i].reshape(-1, len(self._functions_of(effect)))
            for i, effect in enumerate(effects)
        ]
        self.n_ccds = len(focal_plane.ccds)
        self.size = self.n_ccds * len(terms)

        self._table_column = np.argsort(self._elimination_order())
        first_line = np.unique(focal_plane.ccd_of_line, return_index=True)[1]
        row, slot = focal_plane.row_of_line[first_line, None], focal_plane.slot_of_line[first_line, None]
        self.table_shape = int(row.max()) + 1, len(terms), SLOTS
        self.place_in_table = ((row * len(terms) + self._table_column) * SLOTS + slot).ravel()

    @staticmethod
    def _functions_of(effect: Effect) -> list[tuple[int, int, int]]:
        """Return the factor's term, or −1, and both degrees of each basis function of a cell."""
        factor_terms = range(effect.factor.n_functions) if isinstance(effect.factor, ColumnFactor) else [-1]
        return [(term, *degrees) for term in factor_terms for degrees in effect.basis]

    def _factor_place(self, effect: Effect, term: int) -> int:
        if not isinstance(effect.factor, ColumnFactor):
            return FACTORS.index(effect.factor)
        earlier = self.column_factors[: self.column_factors.index(effect.factor)]
        return len(FACTORS) + sum(each.n_functions for each in earlier) + term

    def _terms_of(self, index: int) -> list[tuple]:
        effect = self.effects[index]
        axis_ns = self._axes_ns[effect.time_axis]
        names = (*_CELL_FIELDS[:-1], *(effect.class_columns or [""]))
        choices: list[Any] = [self._choices[name] if name in effect.per else [-1] for name in names]
        return [
            (index, granule, start_ns, end_ns, *chosen, *function)
            for granule, (start_ns, end_ns) in enumerate(pairwise(axis_ns))
            for chosen in product(*choices)
            for function in self._functions_of(effect)
        ]

    def cell_blocks(self, effect: int, envelopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return an effect's parameters as (cell, function), and each cell's own part of the normal matrix."""
        parameters = self._columns[effect] + len(self.terms) * np.arange(self.n_ccds)[:, None, None]
        parameters = parameters.reshape(-1, parameters.shape[2])
        row, column, slot = np.unravel_index(self.place_in_table[parameters][:, :, None], self.table_shape)
        high, low = np.maximum(column, column.swapaxes(1, 2)), np.minimum(column, column.swapaxes(1, 2))
        return parameters, envelopes[row, diagonal_places(self.first_coupled)[high] - (high - low), slot]

    def columns_by_granule(self, effect: int) -> np.ndarray:
        """Return an effect's places within a block, one row per granule."""
        return self._columns[effect].reshape(len(self._axes_ns[self.effects[effect].time_axis]) - 1, -1)

    def has_cells_of(self, other: "CalibrationModel", effect: Effect) -> bool:
        return all(len(self._choices[name]) == len(other._choices[name]) for name in effect.per)

    def per_parameter(self, per_effect: Sequence[float]) -> np.ndarray:
        """Spread one value per effect over all parameters."""
        return np.tile(np.array(per_effect)[self.terms["effect"]], self.n_ccds)

    def mu_fraction(self, mu: np.ndarray) -> np.ndarray:
        low, high = self._instrument.mu_range
        return (mu - low) / (high - low)

    def _elimination_order(self) -> np.ndarray:
        """Order the terms for a slim Cholesky factor: by time, with the most finely divided effect in front.

        No observation lies in two cells of that effect, so their rows of the factor stay empty. Among
        corrections it lasts the whole mission, and in front it would reach into every other row.
        """
        terms = self.terms
        cells = [self.columns_by_granule(i).shape[1] // columns.shape[1] for i, columns in enumerate(self._columns)]
        in_front = np.zeros(len(terms), dtype=bool)
        for side in (self._across, ~self._across):
            if side.any() and not self._are_corrections:
                in_front |= terms["effect"] == max(np.unique(terms["effect"][side]), key=lambda i: cells[i])
        return np.lexsort((in_front, np.where(in_front, terms["start_ns"], terms["end_ns"]), self._across))

    def table(self, parameters: np.ndarray, dtype: type = np.float64, absent: float = 0.0) -> np.ndarray:
        table: np.ndarray = np.full(self.table_shape, absent, dtype)
        table.ravel()[self.place_in_table] = parameters
        return table

    def from_table(self, table: np.ndarray) -> np.ndarray:
        return table.ravel()[self.place_in_table]

    @property
    def first_across_column(self) -> int:
        return int(np.sum(~self._across))

    def _cells_of_a_bundle(self, direction: Direction) -> list[tuple[int, int]]:
        """Return the effect and the side of each."""
        return [
            (index, side)
            for index, effect in enumerate(self.effects)
            if effect.direction == direction
            for side in ((EARLY, LATE) if self._mu_edges.keys() & effect.per else (WHOLE,))
        ]

    def _switch_of(self, effect: int) -> int:
        """Most corrections are dropped, and a switch spares their work without compiling the kernels again."""
        return effect if self._are_corrections and effect < _SWITCHES else -1

    def switches(self, is_needed: np.ndarray) -> int:
        """Return `Basis.switches` for the effects that have a parameter marked True."""
        effects = np.unique(self.terms["effect"][is_needed.reshape(self.n_ccds, -1).any(axis=0)])
        return sum(1 << int(effect) for effect in effects if effect < _SWITCHES)

    def basis(self, direction: Direction) -> Basis:
        functions = [
            (cell, offset, side, self._factor_place(self.effects[index], term), *degrees, self._switch_of(index))
            for cell, (index, side) in enumerate(self._cells_of_a_bundle(direction))
            for offset, (term, *degrees) in enumerate(self._functions_of(self.effects[index]))
        ]
        terms = self.terms[np.argsort(self._table_column)]
        start, end = ((terms[name] - self._epoch_ns) / NS_PER_YEAR for name in ("start_ns", "end_ns"))
        return Basis(constants_of(functions), np.c_[(start + end) / 2, 2 / (end - start)])

    @property
    def breaks_ns(self) -> np.ndarray:
        """The times at which some effect moves on to its next granule."""
        return np.unique(np.concatenate([np.empty(0, np.int64), *(axis[1:-1] for axis in self._axes_ns.values())]))

    @property
    def mu_breaks(self) -> np.ndarray:
        """The pixel columns at which some effect moves on to its next cell."""
        used = (edges for name, edges in self._mu_edges.items() if any(name in e.per for e in self.effects))
        return np.unique(np.concatenate([np.empty(0), *used]))

    def cells(
        self,
        direction: Direction,
        first: Observations,
        last_mu: np.ndarray,
        classes: Mapping[str, np.ndarray] = NO_CLASSES,
    ) -> np.ndarray:
        """Return the table's first column for each cell of each bundle, given its first observation and its classes."""
        chosen = {
            "gate": np.searchsorted(self.focal_plane.gates, self.focal_plane.lines["gate"]).take(first.line),
            "window_class": first.window_class,
            **classes,
        }
        cells = self._cells_of_a_bundle(direction)
        granules = {
            axis: count_edges_up_to(self._axes_ns[axis][1:-1], first.time_ns)
            for axis in {self.effects[index].time_axis for index, _ in cells}
        }
        columns = np.empty((len(first.line), len(cells)), np.uint16)
        for place, (index, side) in enumerate(cells):
            cell, mu = granules[self.effects[index].time_axis], last_mu if side == LATE else first.mu
            for name in (name for name in self._choices if name in self.effects[index].per):
                choice = chosen[name] if name in chosen else count_edges_up_to(self._mu_edges[name], mu)
                cell = cell * len(self._choices[name]) + choice
            columns[:, place] = self._table_column[self._columns[index][:, 0]].astype(np.uint16).take(cell)
        return columns

    @cached_property
    def first_coupled(self) -> np.ndarray:
        """For each column of the table, the first one that can share an observation with it."""
        first = np.empty(len(self.terms), dtype=np.int64)
        for columns in self._columns:
            first[columns] = self._table_column[columns[:, :1]]
        for index, effect in enumerate(self.effects):
            starts = self.columns_by_granule(index)[:, 0]
            others = (self.terms["effect"] != index) & (self._across == (effect.direction == "ac"))
            granule = np.searchsorted(self.terms["end_ns"][starts[:-1]], self.terms["start_ns"][others], side="right")
            first[others] = np.minimum(first[others], self._table_column[starts[granule]])
        return first[np.argsort(self._table_column)]

    def constraints(self) -> sparse.csr_array:
        """Return the basic constraints C, with C @ parameters = 0.

        A shift of all observation lines is a change of attitude. So in each granule an effect's shifts
        average to zero over the CCDs: along scan over both fields, across scan in each field. Only ungated
        observations of window class 0 count: a class with little or no weight would take up any shift.
        Corrections have no constraints, as their priors are narrow enough to share such a shift out.
        """
        if self._are_corrections:
            return sparse.csr_array((0, self.size))
        terms, mean = self.terms, self._mean_over_ccd()
        is_offset = np.array([effect.factor is None for effect in self.effects], dtype=bool)[terms["effect"]]
        (column,) = np.nonzero(is_offset & (np.abs(mean) > 1e-12) & (terms["gate"] <= 0) & (terms["window_class"] <= 0))
        group = np.unique(terms[["effect", "granule", "time_degree"]][column], return_inverse=True)[1]
        own_field = self._across[column] & (self.focal_plane.ccds["fov"] > 0)[:, None]
        sums, row = np.unique((2 * group + own_field).ravel(), return_inverse=True)
        parameter = (column + len(terms) * np.arange(self.n_ccds)[:, None]).ravel()
        return sparse.csr_array((np.tile(mean[column], self.n_ccds), (row, parameter)), shape=(len(sums), self.size))

    def _mean_over_ccd(self) -> np.ndarray:
        """Return each term's polynomial, averaged over all pixel columns; it is zero outside its own.

        Slopes within stitch blocks have a mean too. Left unconstrained, they would mimic the attitude.
        """
        low, high = np.full(len(self.terms), -1.0), np.ones(len(self.terms))
        for name, edges in self._mu_edges.items():
            bounds, cell = np.r_[-1, 2 * self.mu_fraction(edges) - 1, 1], self.terms[name]
            low = np.where(cell < 0, low, np.maximum(low, bounds[cell]))
            high = np.where(cell < 0, high, np.minimum(high, bounds[cell + 1]))
        degree = self.terms["mu_degree"]
        integral = legendre.legint(np.eye(degree.max(initial=0) + 1))[:, degree]
        end, start = (legendre.legval(each, integral, tensor=False) for each in (np.maximum(high, low), low))
        return (end - start) / 2

    def regenerated(self, timeline: Timeline) -> np.ndarray:
        """Return which parameters step 6 solves: in granules with excluded time, the large-scale and the unseen."""
        large_scale = np.array([not (e.per or e.factor) for e in self.effects], dtype=bool)[self.terms["effect"]]
        spans, span = np.unique(np.c_[self.terms["start_ns"], self.terms["end_ns"]], axis=0, return_inverse=True)

        def share_outside(removed_ns: np.ndarray) -> np.ndarray:
            left_ns = [intervals.duration_ns(intervals.without(each[None], removed_ns)) for each in spans]
            return (np.array(left_ns) / (spans[:, 1] - spans[:, 0]))[span]

        unseen = share_outside(timeline.left_out_ns) == 0
        return np.tile((share_outside(timeline.excluded_ns) < 1) & (large_scale | unseen), self.n_ccds)
