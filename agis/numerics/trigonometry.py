"""Sines and cosines in lanes, which the C library does not offer."""

import math

from agis.numerics.kernel import inlined
from agis.numerics.lanes import Lanes, double, fused, where

# Taylor's series, highest power first. Up to 45°, the next term is below a float's last digit.
_SINE, _COSINE = (tuple((-1) ** k / math.factorial(2 * k + odd) for k in range(8, -1, -1)) for odd in (1, 0))


@inlined
def _series(coefficients: tuple[float, ...], square: Lanes) -> Lanes:
    value = double(coefficients[0])
    for k in range(1, len(coefficients)):
        value = fused(value, square, coefficients[k])
    return value


@inlined
def _is_odd(whole: Lanes) -> Lanes:
    return whole - 2 * math.floor(whole / 2)


@inlined
def sin_cos(angle_deg: Lanes) -> tuple[Lanes, Lanes]:
    quarters = math.floor(angle_deg * (1 / 90) + 0.5)
    rest_rad = (angle_deg - 90 * quarters) * (math.pi / 180)
    sin, cos = rest_rad * _series(_SINE, rest_rad * rest_rad), _series(_COSINE, rest_rad * rest_rad)
    is_turned, sign = _is_odd(quarters), 1 - 2 * _is_odd(math.floor(quarters / 2))
    return sign * where(is_turned, cos, sin), sign * where(is_turned, -sin, cos)
