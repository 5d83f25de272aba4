"""The slow modes of the preconditioned normal equations, by Lanczos's method."""

from typing import Any

import numpy as np
from scipy.linalg import eigh_tridiagonal

from .primary import problem

_STEPS, _SHOWN = 80, 6


def slow_modes() -> dict[str, Any]:
    """Return the lowest eigenvalues that the real right-hand side excites, and what each mode is made of."""
    own = problem()
    equations, mission = own.equations(own.solver.division.workers), own.mission
    duals, vectors, diagonal, beside, dual = [], [], [], [], equations.right_side.copy()
    for _ in range(_STEPS):
        vector = equations.preconditioner.apply(dual)
        beside.append(np.sqrt(dual @ vector))
        duals.append(dual / beside[-1])
        vectors.append(vector / beside[-1])
        dual = equations.times(vectors[-1]).vector
        diagonal.append(dual @ vectors[-1])
        for _ in range(2):
            dual -= (np.array(vectors) @ dual) @ np.array(duals)
    values, mixtures = eigh_tridiagonal(np.array(diagonal), np.array(beside[1:]))
    figures: dict[str, Any] = {"largest_eigenvalue": float(values[-1])}
    effects = mission.calibration.per_parameter(range(len(mission.calibration.effects)))
    for number in range(_SHOWN):
        mode = mixtures[:, number] @ np.array(vectors)
        energy = mission.parts(mode * (mixtures[:, number] @ np.array(duals)))
        shares = dict(zip(("attitude_x", "attitude_y", "attitude_z"), energy.attitude.sum(axis=0), strict=True)) | {
            "spin": energy.spin.sum()
        }
        shares |= dict(
            zip(
                (each.name for each in mission.calibration.effects),
                np.bincount(effects, energy.calibration),
                strict=True,
            )
        )
        response = equations.source_response(mode)
        figures[f"mode_{number + 1}"] = {
            "eigenvalue": round(float(values[number]), 5),
            "shares": {name: round(float(share), 2) for name, share in shares.items() if abs(share) > 0.05},
            "source_rms_uas": np.round(1000 * np.sqrt(np.mean(response**2, axis=0)), 3).tolist(),
            "mean_parallax_uas": round(1000 * float(response[:, 2].mean()), 3),
        }
    return figures
