"""The spin-related distortion of the fields (Lindegren et al. 2018, Sect. 3.4).

The along-scan shift is a sum of features (polynomials over the field, scaled by the inverse square
of the distance to the Sun), each times a Fourier series in the spin phase Ω. The series are
tabulated in Ω and interpolated linearly, which is good to 5e-6 k² of the k-th harmonic.
"""

from typing import NamedTuple

import numpy as np

from agis.instrument.calibration import shifted_legendre
from agis.instrument.focal_plane import FocalPlane
from agis.numerics.kernel import Unrolled, unrolled
from agis.numerics.lanes import WIDTH, aligned, aligned_zeros
from agis.settings.solution import SpinOptions

PHASE_STEPS = 1024
NODES_PER_FIELD = PHASE_STEPS + 1
_FIELDS = (-1, 1)


class SunGeometry(NamedTuple):
    """The heliotropic spin phase Ω, and the inverse square of the distance to the Sun in au."""

    phase_rad: np.ndarray
    irradiance: np.ndarray

    @classmethod
    def of(cls, to_sun_on_board_au: np.ndarray) -> "SunGeometry":
        x, y, z = to_sun_on_board_au.T
        return cls(np.arctan2(-y, x), 1 / (x * x + y * y + z * z))


def fourier_terms(phase_rad: np.ndarray, harmonics: int) -> np.ndarray:
    """Return cos kΩ and sin kΩ for k from 1, as columns in the order cos 1, sin 1, cos 2, ..."""
    angle = phase_rad[:, None] * np.arange(1, harmonics + 1)
    return np.stack([np.cos(angle), np.sin(angle)], axis=2).reshape(len(phase_rad), 2 * harmonics)


class SpinTerm(NamedTuple):
    """One parameter. With `fov` 0 it is a basic-angle correction δΓ, and else a distortion of that field."""

    fov: int
    eta_degree: int
    zeta_degree: int
    time_degree: int
    harmonic: int
    function: str


class Features(NamedTuple):
    """The features as kernels read them, padded to whole lanes. Each is a product of three factors."""

    by_line: np.ndarray  # (gated row, slot, feature): the polynomial in η̃, or `fov` / 2 for the basic angle
    by_zeta: np.ndarray  # (power, feature): the polynomial in 2ζ̃ − 1, highest power first
    by_year: np.ndarray  # (feature): what a year adds to that polynomial
    zeta: np.ndarray  # (gated row, 2, lane): 2ζ̃ − 1 in the middle of the CCD, and its rise to the edge
    first_node: np.ndarray  # (gated row): where its field starts in the table
    degree: Unrolled
    chunks: Unrolled  # of sixteen features


class SpinModel:
    """The global parameters: 319 with the default options."""

    def __init__(self, options: SpinOptions, first_cosine: bool = False) -> None:
        """δC₁,₀ is all but a shift of every parallax. `first_cosine` frees it, where something else holds them."""
        self._degree = options.field_degree
        degrees = range(self._degree + 1)
        self._polynomials = [(i, j) for i in degrees for j in degrees if 0 < i + j <= self._degree]
        waves = [(k, function) for k in range(1, options.harmonics + 1) for function in ("cos", "sin")]

        def features_of(fov: int) -> list[tuple[int, int, int, int]]:
            return [(0, 0, 0, 0), (0, 0, 0, 1), *((fov, *pair, 0) for pair in self._polynomials)]

        slots = [SpinTerm(*feature, *wave) for fov in _FIELDS for feature in features_of(fov) for wave in waves]
        self.terms = [term for term in dict.fromkeys(slots) if first_cosine or term != (0, 0, 0, 0, 1, "cos")]
        self.size = len(self.terms)
        self.n_features = len(self._polynomials) + 2
        self.table_shape = len(_FIELDS) * NODES_PER_FIELD, WIDTH * -(-self.n_features // WIDTH)
        self._slot_shape = len(_FIELDS), self.n_features, len(waves)
        self._spread = np.array([[slot == term for term in self.terms] for slot in slots], dtype=float)
        self._spread = self._spread.reshape(len(slots), self.size)
        self._waves = fourier_terms(np.linspace(-np.pi, np.pi, NODES_PER_FIELD), options.harmonics)

    def features(self, plane: FocalPlane, used_lines: np.ndarray) -> Features:
        every_line, fov = np.arange(len(plane.lines)), plane.lines["fov"]
        along = shifted_legendre(plane.eta_fraction(used_lines), self._degree)
        by_line, by_zeta = np.zeros((len(fov), self.table_shape[1])), np.zeros((self._degree + 1, self.table_shape[1]))
        by_line[:, :2], by_zeta[0, 0] = fov[:, None] / 2, 1
        for k, (eta_degree, zeta_degree) in enumerate(self._polynomials, start=2):
            by_line[:, k] = along[eta_degree]
            by_zeta[: zeta_degree + 1, k] = np.polynomial.legendre.leg2poly(np.eye(zeta_degree + 1)[-1])
        low, high = (2 * plane.zeta_fraction(every_line, np.full(len(fov), edge)) - 1 for edge in (0, 1))
        return Features(
            by_line=aligned(plane.by_gated_row(by_line)),
            by_zeta=aligned(by_zeta[::-1].astype(np.float32)),
            by_year=np.eye(self.table_shape[1], dtype=np.float32)[1],
            zeta=plane.lanes_by_gated_row(np.c_[high + low, high - low] / 2),
            first_node=np.where(plane.by_gated_row(fov > 0).any(axis=1), NODES_PER_FIELD, 0),
            degree=unrolled(self._degree),
            chunks=unrolled(self.table_shape[1] // WIDTH),
        )

    def table(self, parameters_mas: np.ndarray) -> np.ndarray:
        """Return each feature's Fourier series at every node of both fields."""
        slots = (self._spread @ parameters_mas).reshape(self._slot_shape)
        table = aligned_zeros(self.table_shape, np.float32)
        table[:, : self.n_features] = (self._waves @ slots.transpose(0, 2, 1)).reshape(len(table), -1)
        return table

    def gradient(self, table: np.ndarray) -> np.ndarray:
        """Return the transpose of `table`: sums per node and feature become sums per parameter."""
        by_field = table[:, : self.n_features].reshape(len(_FIELDS), NODES_PER_FIELD, -1).astype(np.float64)
        return (by_field.transpose(0, 2, 1) @ self._waves).ravel() @ self._spread

    def normal_matrix(self, moments: np.ndarray) -> np.ndarray:
        """Return the parameters' normal matrix from the features' own at each node (node, feature, feature)."""
        n_features, n_waves = self._slot_shape[1:]
        wave_products = np.einsum("ni,nj->nij", self._waves, self._waves)
        normal = np.zeros((self.size, self.size))
        for field, spread in zip(np.split(moments[:, :, :n_features], 2), np.split(self._spread, 2), strict=True):
            block = np.tensordot(field, wave_products, axes=(0, 0)).transpose(0, 2, 1, 3)
            normal += spread.T @ block.reshape(n_features * n_waves, n_features * n_waves) @ spread
        return normal
