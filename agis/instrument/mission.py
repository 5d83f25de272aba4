"""What the solver needs of any mission: the layout of the instrument's parameters, and the times to use."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar, NamedTuple, Self

import numpy as np

from agis.constants import NS_PER_YEAR
from agis.formats.store import ArrayStore
from agis.instrument.attitude_noise import AttitudeNoise
from agis.instrument.calibration import CalibrationModel
from agis.instrument.focal_plane import FocalPlane
from agis.instrument.manifest import Manifest, Timeline
from agis.instrument.noise_model import NoiseModel
from agis.instrument.observations import Shard
from agis.instrument.rows import SPARE_COEFFICIENTS, Layout, Rows, Tables
from agis.instrument.spin import SpinModel
from agis.numerics import intervals
from agis.numerics.kernel import unrolled
from agis.numerics.lanes import aligned_zeros
from agis.numerics.spline import Knots
from agis.settings.solution import SolutionOptions
from agis.sky.frame import Frame

ALONG_SCAN_AXIS = -1  # the last of the attitude's angles


class Parts(NamedTuple):
    """Views of a parameter vector, in mas."""

    attitude: np.ndarray  # (spline coefficient, axis)
    calibration: np.ndarray
    spin: np.ndarray


class InstrumentSolution(NamedTuple):
    """Attitude, calibration and global parameters as one vector, and the turn of the start attitude."""

    parameters_mas: np.ndarray
    frame: Frame
    parallax_shift_mas: np.ndarray | None = None  # one number, added to every parallax of a reduced mission


class Linearised(NamedTuple):
    """A shard's residuals, observed less calculated, and their partials as (source's parameter, equation)."""

    along_mas: np.ndarray
    along_partials: np.ndarray
    instrument: Rows
    measured: np.ndarray = np.empty(0, np.intp)  # the observations that give the across-scan equations
    across_mas: np.ndarray = np.empty(0)
    across_partials: np.ndarray = np.empty((5, 0))


@dataclass(frozen=True)
class Mission(ABC):
    """Each kind of delivery has a mission of its own, which reads its shards and knows its observation equations."""

    # The observations still have their chromaticity, so a primary needs a colour and a source gets a pseudo-colour.
    is_chromatic: ClassVar[bool] = True
    # The observations come in a frame and with an instrument that are nearly right, so no quasars are needed.
    is_reduced: ClassVar[bool] = False
    # With 1, the attitude has only its along-scan angle.
    attitude_axes: ClassVar[int] = 3

    manifest: Manifest
    focal_plane: FocalPlane
    knots: Knots
    calibration: CalibrationModel
    spin: SpinModel
    noise: AttitudeNoise
    used_lines: np.ndarray  # all, except in a split-field solution
    switches: int = field(default=-1, kw_only=True)  # see `Basis`
    noise_model: NoiseModel | None = field(default=None, kw_only=True)  # None stands for the paper's weights

    @abstractmethod
    def spin_axis(self, time_ns: np.ndarray) -> np.ndarray:
        """Return its direction in ICRS, as (3, time)."""

    @abstractmethod
    def shard(self, store: ArrayStore, digests: Sequence[str], sources: np.ndarray, places: np.ndarray | None) -> Shard:
        """Read a shard from the files of its layers. `sources` are all of its own, or those at `places` in it."""

    @abstractmethod
    def linearised(
        self, solution: InstrumentSolution, shard: Shard, astrometry: np.ndarray, nu_eff: np.ndarray
    ) -> Linearised:
        """Return the observation equations at this instrument, and at the sources' five parameters and colours."""

    @abstractmethod
    def attitude_columns(self, solution: InstrumentSolution) -> dict[str, np.ndarray]:
        """Return the solved attitude, as `agis export` writes it."""

    def sample_size(self, options: SolutionOptions) -> int | None:
        """Return how many primaries are enough for a provisional solution, if the knots do not decide that."""
        return None

    def with_noise(self, noise: AttitudeNoise) -> Self:
        return replace(self, noise=noise)

    def with_noise_model(self, model: NoiseModel | None) -> Self:
        return replace(self, noise_model=model)

    def needing(self, is_needed: np.ndarray) -> Self:
        """Return a mission whose kernels may pass over the corrections that have no parameter marked True."""
        return self

    @cached_property
    def timeline(self) -> Timeline:
        return self.manifest.timeline

    @cached_property
    def layout(self) -> Layout:
        phi_rad = np.radians(self.nominal_phi_deg)
        axes = self.focal_plane.lanes_by_gated_row(np.c_[np.cos(phi_rad), np.sin(phi_rad)])
        return Layout(
            self.calibration.basis("al")._replace(switches=self.switches),
            self.calibration.basis("ac"),
            self.spin.features(self.focal_plane, self.used_lines),
            axes,
            unrolled(self.attitude_axes),
        )

    @property
    def nominal_phi_deg(self) -> np.ndarray:
        """The instrument angle φ of every observation line."""
        lines = self.focal_plane.lines
        return lines["eta"] + lines["fov"] * (self.manifest.instrument.basic_angle / 2)

    @property
    def span_ns(self) -> np.ndarray:
        return np.array([[self.knots.segments_ns[0, 0], self.knots.segments_ns[-1, 1]]])

    @property
    def is_excluded_segment(self) -> np.ndarray:
        return self.manifest.timeline.is_excluded(intervals.midpoints(self.knots.segments_ns))

    @property
    def calibration_range(self) -> slice:
        start = self.attitude_axes * self.knots.size
        return slice(start, start + self.calibration.size)

    @property
    def n_parameters(self) -> int:
        return self.calibration_range.stop + self.spin.size

    def parts(self, vector: np.ndarray) -> Parts:
        middle = self.calibration_range
        return Parts(vector[: middle.start].reshape(-1, self.attitude_axes), vector[middle], vector[middle.stop :])

    def on_own_axes(self, stored: np.ndarray) -> np.ndarray:
        """Return a parameter vector from a stored one, which may have all three angles of the attitude."""
        angles, rest = np.split(stored, [len(stored) - self.calibration.size - self.spin.size])
        return np.r_[angles.reshape(self.knots.size, -1)[:, -self.attitude_axes :].ravel(), rest]

    def _attitude_table(self) -> np.ndarray:
        return np.zeros((self.knots.size + SPARE_COEFFICIENTS, self.attitude_axes), np.float32)

    def tables(self, vector: np.ndarray) -> Tables:
        """Return a parameter vector as kernels read it."""
        parts, attitude = self.parts(vector), self._attitude_table()
        attitude[: self.knots.size] = parts.attitude
        return Tables(attitude, self.calibration.table(parts.calibration, np.float32), self.spin.table(parts.spin))

    def empty_sums(self) -> Tables:
        """Return tables to add to. The calibration's are float64: its degenerate terms must get equal sums."""
        spin = aligned_zeros(self.spin.table_shape, np.float32)
        return Tables(self._attitude_table(), np.zeros(self.calibration.table_shape), spin)

    def vector_of(self, sums: Tables) -> np.ndarray:
        """Return the transpose of `tables`."""
        attitude = sums.attitude[: self.knots.size].ravel()
        return np.concatenate([attitude, self.calibration.from_table(sums.calibration), self.spin.gradient(sums.spin)])

    def nominal_solution(self) -> InstrumentSolution:
        return InstrumentSolution(np.zeros(self.n_parameters), Frame.identity())

    def years(self, time_ns: np.ndarray) -> np.ndarray:
        """Return Julian years from the reference epoch."""
        return (time_ns - self.manifest.epoch_ns) / NS_PER_YEAR


# Reads some sources with their observations, on whichever worker calls it.
Load = Callable[[Mission], Shard]
