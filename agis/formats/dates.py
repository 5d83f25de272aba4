"""An epoch as a user gives it: a Julian year, a date, or astropy's `Time`."""

import warnings
from contextlib import suppress
from typing import TYPE_CHECKING, TypeAlias

from agis.errors import InputError

if TYPE_CHECKING:
    from datetime import date

    from astropy.time import Time

    Epoch: TypeAlias = float | str | date | Time


def julian_year(given: "Epoch") -> float:
    """Return the epoch in TCB. A `Time` that was given as a Julian year keeps its number, whatever its scale."""
    if not hasattr(given, "jyear"):
        with suppress(ValueError):
            if abs(year := float(str(given).strip().upper().removeprefix("J").removesuffix("YR"))) < 1e12:
                return year
    from astropy.time import Time

    with suppress(ValueError, TypeError), warnings.catch_warnings(action="ignore"):
        time = given if isinstance(given, Time) else Time(str(given).strip(), scale="tcb")
        # Time("J2016") is in TT, and 20 s from the epoch that it is meant for.
        return float(time.jyear if time.format.startswith("jyear") else time.tcb.jyear)
    raise InputError(f"{given!r} is neither a date such as 2015-03-01 nor a Julian year such as 2015.2.")
