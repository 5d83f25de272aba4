"""The errors of the global parameters."""

import numpy as np

from agis.instrument.mission import Mission
from agis.solver.global_solution.conjugate_gradients import descend, is_rough_enough
from agis.solver.global_solution.normal_equations import NormalEquations, Product

# Of the probe's size, for the last six updates together.
_TOLERANCE = 0.1
_MOST_ITERATIONS = 60


def global_errors_mas(mission: Mission, equations: NormalEquations) -> np.ndarray:
    """Return errors that allow for what the attitude, the calibration and the sources can mimic.

    The parameters are all but uncorrelated, so one solution with a force of random sign on each gives all
    their variances. To quiet that randomness they are averaged: the basic angle's within each harmonic,
    and the distortions' within each polynomial.
    """
    covariance, terms = equations.preconditioner.global_covariance, mission.spin.terms
    if not terms:
        return np.empty(0)
    alone_mas, force = np.sqrt(np.diag(covariance)), np.zeros(mission.n_parameters)
    on_spin = mission.parts(force).spin
    on_spin[:] = np.random.default_rng(0).choice([-1, 1], len(terms)) / alone_mas

    def size(product: Product) -> float:
        return np.sqrt(product.weighted_square / len(terms))

    descent = descend(equations, size, _TOLERANCE, _MOST_ITERATIONS, lambda *_: None, force, is_rough_enough)
    growth = (mission.parts(descent.step_mas).spin - covariance @ on_spin) / (on_spin * alone_mas**2)
    kinds = [(term.eta_degree, term.zeta_degree, 0 if term.fov else term.harmonic) for term in terms]
    kind = np.unique(kinds, axis=0, return_inverse=True)[1].ravel()
    return alone_mas * np.sqrt(1 + np.maximum(np.bincount(kind, growth) / np.bincount(kind), 0)[kind])
