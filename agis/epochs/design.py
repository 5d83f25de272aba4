"""The design row of epoch astrometry: how a centroid depends on its source's five parameters."""

from typing import Any

import numpy as np

from agis.numerics.kernel import inlined
from agis.numerics.lanes import Lanes
from agis.numerics.trigonometry import sin_cos


def _partials(sin: Any, cos: Any, parallax_factor: Any, years: Any, growth_per_year: Any) -> tuple:
    """The model of a centroid, written once for NumPy's arrays and for the kernels' lanes."""
    nearness = 1 / (1 + growth_per_year * years)
    return sin, cos, nearness * parallax_factor, nearness * years * sin, nearness * years * cos


_compiled_partials = inlined(_partials)


def design_of(
    angle_deg: np.ndarray, parallax_factor: np.ndarray, years: np.ndarray, growth_per_year: np.ndarray | float = 0.0
) -> np.ndarray:
    """Return the partials of `centroid_pos_al` by Δα*, Δδ, ϖ, μα* and μδ, as (parameter, observation).

    `angle_deg` is `scan_pos_angle`, and `years` count from the reference epoch. `growth_per_year` is the radial
    velocity over the distance, which gives the perspective acceleration.
    """
    angle_rad = np.radians(angle_deg)
    return np.array(_partials(np.sin(angle_rad), np.cos(angle_rad), parallax_factor, years, growth_per_year))


@inlined
def design_in_lanes(angle_deg: Lanes, parallax_factor: Lanes, years: Lanes, growth_per_year: float) -> tuple:
    """Return the five rows of `design_of`, for a kernel."""
    sin, cos = sin_cos(angle_deg)
    return _compiled_partials(sin, cos, parallax_factor, years, growth_per_year)
