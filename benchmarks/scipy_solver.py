"""The baselines for the primary solution: our conjugate gradients on SciPy's CSR matrices, and SciPy's `lsqr`."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, lsqr

from agis.kinds.centroids.mission import CentroidMission
from agis.parallel.workers import side_by_side
from agis.sky.coordinates import PARALLAX
from agis.solver.equations.linearising import Equations
from agis.solver.global_solution.normal_equations import NormalEquations, Product, ShardEquations
from agis.solver.global_solution.parameter_prior import ParameterPrior

from .matrices import matrices_of, tabulated, untabulated

_CONSTRAINT_WEIGHT_ROOT = 1e3  # per mas


class Part(NamedTuple):
    """Some shards' equations, each already multiplied by the root of its weight."""

    source: sparse.csr_array
    instrument: sparse.csr_array
    covariance: np.ndarray
    residual: np.ndarray

    @classmethod
    def of(cls, mission: CentroidMission, shards: Iterable[tuple[Equations, ShardEquations]]) -> "Part":
        sources, instruments, covariances, residuals = [], [], [], []
        for equations, (block, residual_mas, _) in shards:
            root = np.sqrt(np.concatenate(block.weight).astype(np.float64))
            for matrix, kept in zip(matrices_of(mission, equations), (sources, instruments), strict=True):
                matrix.data *= np.repeat(root, np.diff(matrix.indptr))
                kept.append(matrix)
            covariances.append(block.covariance)
            residuals.append(root * np.concatenate(residual_mas))
        source = sparse.block_diag(sources, format="csr")
        source.indices, source.indptr = source.indices.astype(np.int32), source.indptr.astype(np.int32)
        return cls(
            source, sparse.vstack(instruments, format="csr"), np.concatenate(covariances), np.concatenate(residuals)
        )


class ScipyEquations:
    """Stands in for `NormalEquations`, whose right-hand side and preconditioner it shares."""

    def __init__(
        self,
        mission: CentroidMission,
        ours: NormalEquations,
        prior: ParameterPrior,
        parts: Sequence[Part],
        threads: int,
    ) -> None:
        self.right_side, self.preconditioner = ours.right_side, ours.preconditioner
        self._mission, self._prior, self._parts, self._threads = mission, prior, parts, threads

    def times(self, step: np.ndarray) -> Product:
        table = tabulated(self._mission, step)

        def reduce(part: Part) -> tuple[np.ndarray, float, np.ndarray]:
            e = part.instrument @ table
            correction = _correction(part, e)
            e -= part.source @ correction.ravel()
            return part.instrument.T @ e, e @ e, correction[:, PARALLAX]

        sums, squares, parallaxes = zip(*side_by_side(reduce, self._parts, self._threads), strict=True)
        rms_uas = 1000 * float(np.sqrt(np.mean(np.concatenate(parallaxes) ** 2)))
        return Product(untabulated(self._mission, sum(sums)) + self._prior.weight * step, sum(squares), rms_uas)

    def source_response(self, step: np.ndarray) -> np.ndarray:
        table = tabulated(self._mission, step)
        return -np.concatenate([_correction(part, part.instrument @ table) for part in self._parts])


def _correction(part: Part, e: np.ndarray) -> np.ndarray:
    return np.einsum("nij,nj->ni", part.covariance, (part.source.T @ e).reshape(-1, 5))


def lsqr_corrections(
    mission: CentroidMission, prior: ParameterPrior, parts: Sequence[Part], spin_scale: np.ndarray, iterations: int
) -> np.ndarray:
    """Solve for all unknowns at once, with columns scaled to unit length, and return the sources' corrections."""
    root, middle = np.sqrt(prior.weight), mission.calibration_range
    constraints = _CONSTRAINT_WEIGHT_ROOT * mission.calibration.constraints()
    squares = sum(
        np.bincount(part.instrument.indices, part.instrument.data**2, part.instrument.shape[1]) for part in parts
    )
    scale = np.r_[(squares[: middle.stop] + prior.weight[: middle.stop]) ** -0.5, spin_scale]
    source_scales = [
        np.bincount(part.source.indices, part.source.data**2, part.source.shape[1]).clip(1e-12) ** -0.5
        for part in parts
    ]
    column_ends = np.cumsum([len(scale), *map(len, source_scales)])
    row_ends = np.cumsum([len(root), constraints.shape[0], *(len(part.residual) for part in parts)])

    def forwards(x: np.ndarray) -> np.ndarray:
        step, *corrections = np.split(x, column_ends[:-1])
        step = scale * step
        table = tabulated(mission, step)
        rows = (
            part.instrument @ table + part.source @ (own * each)
            for part, own, each in zip(parts, source_scales, corrections, strict=True)
        )
        return np.concatenate([root * step, constraints @ step[middle], *rows])

    def backwards(y: np.ndarray) -> np.ndarray:
        on_prior, on_constraints, *rows = np.split(y, row_ends[:-1])
        sums = (
            untabulated(mission, sum(part.instrument.T @ each for part, each in zip(parts, rows, strict=True)))
            + root * on_prior
        )
        sums[middle] += on_constraints @ constraints
        return np.concatenate(
            [
                scale * sums,
                *(own * (part.source.T @ each) for part, own, each in zip(parts, source_scales, rows, strict=True)),
            ]
        )

    operator = LinearOperator((row_ends[-1], column_ends[-1]), forwards, backwards, dtype=np.float64)
    right_side = np.concatenate([np.zeros(row_ends[1]), *(part.residual for part in parts)])
    x = lsqr(operator, right_side, atol=0, btol=0, conlim=0, iter_lim=iterations)[0]
    return (x[len(scale) :] * np.concatenate(source_scales)).reshape(-1, 5)
