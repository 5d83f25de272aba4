"""The spin-related distortion of the fields (Lindegren et al. 2018, Sect. 3.4).

The along-scan shift is a sum of features (polynomials over the field, scaled by the inverse square
of the distance to the Sun), each times a Fourier series in the spin phase Ω. The series are
tabulated in Ω and interpolated linearly, which is good to 5e-6 k² of the k-th harmonic.
"""

from typing import NamedTuple

import numpy as np

from agis.instrument.calibration import shifted_legendre
from agis.numerics.kernel import Unrolled, inlined, kernel, unrolled
from agis.options import SpinOptions

_PHASE_STEPS = 1024
_NODES_PER_FIELD = _PHASE_STEPS + 1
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


class SpinRows(NamedTuple):
    """Row i is feature[i] times the table, read `fraction` of the way from row `node` to the next."""

    node: np.ndarray
    fraction: np.ndarray
    feature: np.ndarray
    width: Unrolled

    @classmethod
    def none(cls) -> "SpinRows":
        """The rows of across-scan equations, which have no such terms."""
        return cls(np.empty(0, np.uint16), np.empty(0, np.float32), np.empty((0, 0), np.float32), unrolled(0))

    def offsets_mas(self, table: np.ndarray) -> np.ndarray:
        out = np.empty(len(self.node))
        _fill_offsets(self, table, out)
        return out


@inlined
def spin_offset(rows: SpinRows, i: int, table: np.ndarray) -> float:
    before = after = 0.0
    for k in range(len(rows.width)):
        before += rows.feature[i, k] * table[rows.node[i], k]
        after += rows.feature[i, k] * table[rows.node[i] + np.uint16(1), k]
    return before + rows.fraction[i] * (after - before)


@kernel
def _fill_offsets(rows: SpinRows, table: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(out)):
        out[i] = spin_offset(rows, i, table)


class SpinModel:
    """The global parameters: 319 with the default options."""

    def __init__(self, options: SpinOptions) -> None:
        self._degree = options.field_degree
        degrees = range(self._degree + 1)
        self._polynomials = [(i, j) for i in degrees for j in degrees if 0 < i + j <= self._degree]
        waves = [(k, function) for k in range(1, options.harmonics + 1) for function in ("cos", "sin")]

        def features_of(fov: int) -> list[tuple[int, int, int, int]]:
            return [(0, 0, 0, 0), (0, 0, 0, 1), *((fov, *pair, 0) for pair in self._polynomials)]

        slots = [SpinTerm(*feature, *wave) for fov in _FIELDS for feature in features_of(fov) for wave in waves]
        # δC₁,₀ is all but the same thing as a shift of every parallax, so it is held at zero.
        self.terms = [term for term in dict.fromkeys(slots) if term != (0, 0, 0, 0, 1, "cos")]
        self.size = len(self.terms)
        self.table_shape = len(_FIELDS) * _NODES_PER_FIELD, len(self._polynomials) + 2
        self._slot_shape = len(_FIELDS), self.table_shape[1], len(waves)
        self._spread = np.array([[slot == term for term in self.terms] for slot in slots], dtype=float)
        self._spread = self._spread.reshape(len(slots), self.size)
        self._waves = fourier_terms(np.linspace(-np.pi, np.pi, _NODES_PER_FIELD), options.harmonics)

    def rows(
        self, fov: np.ndarray, eta_fraction: np.ndarray, zeta_fraction: np.ndarray, years: np.ndarray, sun: SunGeometry
    ) -> SpinRows:
        """Return the rows that give Δη in mas; `years` count from the reference epoch."""
        irradiance = sun.irradiance.astype(np.float32)
        along = shifted_legendre(eta_fraction.astype(np.float32), self._degree) * irradiance
        across = shifted_legendre(zeta_fraction.astype(np.float32), self._degree)
        feature = np.empty((len(fov), self.table_shape[1]), np.float32)
        feature[:, 0] = widening = fov * irradiance / 2
        feature[:, 1] = widening * years
        for k, (eta_degree, zeta_degree) in enumerate(self._polynomials, start=2):
            feature[:, k] = along[eta_degree] * across[zeta_degree]
        place = (sun.phase_rad + np.pi) * (_PHASE_STEPS / (2 * np.pi))
        step = np.minimum(place.astype(np.int64), _PHASE_STEPS - 1)
        node = step + _NODES_PER_FIELD * (fov > 0)
        return SpinRows(node.astype(np.uint16), (place - step).astype(np.float32), feature, unrolled(feature.shape[1]))

    def table(self, parameters_mas: np.ndarray) -> np.ndarray:
        """Return each feature's Fourier series at every node of both fields."""
        slots = (self._spread @ parameters_mas).reshape(self._slot_shape)
        return (self._waves @ slots.transpose(0, 2, 1)).reshape(self.table_shape)

    def gradient(self, table: np.ndarray) -> np.ndarray:
        """Return the transpose of `table`: sums per node and feature become sums per parameter."""
        by_field = table.reshape(len(_FIELDS), _NODES_PER_FIELD, -1)
        return (by_field.transpose(0, 2, 1) @ self._waves).ravel() @ self._spread

    def normal_matrix(self, moments: np.ndarray) -> np.ndarray:
        """Return the parameters' normal matrix from the features' own at each node (node, feature, feature)."""
        n_features, n_waves = self._slot_shape[1:]
        wave_products = np.einsum("ni,nj->nij", self._waves, self._waves)
        normal = np.zeros((self.size, self.size))
        for field, spread in zip(np.split(moments, 2), np.split(self._spread, 2), strict=True):
            block = np.tensordot(field, wave_products, axes=(0, 0)).transpose(0, 2, 1, 3)
            normal += spread.T @ block.reshape(n_features * n_waves, n_features * n_waves) @ spread
        return normal
