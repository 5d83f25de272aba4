"""A Keplerian ellipse, in variables that stay regular for a circular orbit.

The phase λ counts from a fixed time, not from periastron. Periastron comes at λ = φ, and the eccentricity is the
vector (k, h) = e (cos φ, sin φ). The place (x, y) is the usual X = cos E − e, Y = √(1 − e²) sin E, turned by φ.
"""

import math
from typing import NamedTuple

import numpy as np

from agis.numerics.kernel import inlined, kernel
from agis.numerics.lanes import WIDTH, Lanes, load, store, total, where
from agis.numerics.trigonometry import sin_cos

_MOST_STEPS = 12
# Halley's method triples the digits, so a last step of this size leaves none wrong.
_LAST_STEP_RAD = 1e-5


class Shape(NamedTuple):
    k: float
    h: float
    eccentricity: float
    periastron_turns: float  # φ / 2π
    axis_ratio: float  # √(1 − e²)


@inlined
def shape_of(k: float, h: float) -> Shape:
    square = k * k + h * h
    return Shape(k, h, math.sqrt(square), math.atan2(h, k) / (2 * math.pi), math.sqrt(1 - square))


@inlined
def eccentric_phase(shape: Shape, turns: Lanes) -> tuple[Lanes, Lanes]:
    """Solve Kepler's equation at λ = 2π `turns`, and return the sine and cosine of E + φ."""
    e = shape.eccentricity
    since_periastron = turns - shape.periastron_turns
    mean_anomaly = 2 * math.pi * (since_periastron - math.floor(since_periastron + 0.5))
    anomaly = mean_anomaly + where(mean_anomaly > 0, 0.85 * e, -0.85 * e)
    for _ in range(_MOST_STEPS):
        sin, cos = sin_cos(anomaly * (180 / math.pi))
        excess = anomaly - e * sin - mean_anomaly
        slope = 1 - e * cos
        step = excess * slope / (slope * slope - 0.5 * excess * e * sin)
        anomaly = anomaly - step
        if total(abs(step) > _LAST_STEP_RAD) == 0:
            break
    return sin_cos(anomaly * (180 / math.pi) + 360 * shape.periastron_turns)


@inlined
def place(shape: Shape, sin: Lanes, cos: Lanes) -> tuple[Lanes, Lanes]:
    """Return (x, y) in units of the semi-major axis, from what `eccentric_phase` gives."""
    flattening = (shape.k * sin - shape.h * cos) * (1 / (1 + shape.axis_ratio))
    return cos - shape.k + shape.h * flattening, sin - shape.h - shape.k * flattening


@inlined
def slopes(shape: Shape, sin: Lanes, cos: Lanes, per_x: Lanes, per_y: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """Return the derivatives of `per_x` x + `per_y` y by λ, k and h."""
    k, h = shape.k, shape.h
    beta = 1 / (1 + shape.axis_ratio)
    e_sin, e_cos = k * sin - h * cos, k * cos + h * sin
    across = h * per_x - k * per_y
    by_phase = (cos * per_y - sin * per_x + beta * e_cos * across) / (1 - e_cos)
    growth = e_sin * (beta * beta / shape.axis_ratio)
    by_k = by_phase * sin - per_x - beta * e_sin * per_y + across * (k * growth + beta * sin)
    by_h = -by_phase * cos - per_y + beta * e_sin * per_x + across * (h * growth - beta * cos)
    return by_phase, by_k, by_h


@kernel
def _trace(k: float, h: float, turns: np.ndarray, out: np.ndarray) -> None:
    shape = shape_of(k, h)
    for first in range(0, len(turns), WIDTH):
        count = len(turns) - first
        sin, cos = eccentric_phase(shape, load(turns, first, 0, count))
        x, y = place(shape, sin, cos)
        store(out, first, 0, count, x)
        store(out, len(turns) + first, 0, count, y)


def ellipse(eccentricity: float, turns: np.ndarray) -> np.ndarray:
    """Return the rows X and Y, at a number of periods after periastron."""
    out = np.empty((2, len(turns)))
    _trace(float(eccentricity), 0.0, np.array(turns, float), out)
    return out
