"""The gate's checks of the frame, on quasars and radio sources that were held out of its fit."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from agis.errors import SolutionError
from agis.numerics.statistics import uniform_hash
from agis.settings.solution import GateOptions, SolutionOptions
from agis.sky.coordinates import astrometry_of
from agis.sky.frame import rotation_design
from agis.solver.decisions.gate import DOUBT_SIGMA, Check, judged
from agis.solver.global_solution.quasars import Anchors, Offsets, motions, radio_offsets
from agis.solver.scrutiny.bright_frame import BrightFrame
from agis.solver.sources.solutions import covariance_of

_FOLDS = 10
# Three in four distances of a two-dimensional normal distribution lie within this.
_UPPER_QUARTILE_SIGMA = np.sqrt(2 * np.log(4))
# Many radio sources fix a good frame even with errors that are too small.
_HARMLESS_SHARE_OF_LIMIT = 1 / 3


class HeldOut(NamedTuple):
    sources: int
    scatter: float  # of each fold about the frame of the others, over the stated errors
    error: float  # of the frame, about its worst axis


def held_out(offsets: Offsets, source_id: np.ndarray, clip_sigma: float, glide: bool = False) -> HeldOut:
    """Fit the frame without each fold in turn. Its error is raised if those frames differ more than they should."""
    n_folds = min(_FOLDS, len(source_id))
    fold = np.argsort(np.argsort(uniform_hash(source_id))) % n_folds
    whole = offsets.fit(clip_sigma, glide)
    rotations = np.array([offsets.take(fold != each).fit(clip_sigma, glide).rotation for each in range(n_folds)])
    left = offsets.values - np.einsum("nkj,nj->nk", rotation_design(offsets.astrometry, glide), rotations[fold])
    distance = np.sqrt(np.vecdot(left, np.linalg.solve(offsets.covariance, left[:, :, None])[:, :, 0]))
    jackknife = np.sqrt((n_folds - 1) * np.mean(rotations[:, :3].var(axis=0) / whole.error[:3] ** 2))
    scatter = float(np.quantile(distance, 0.75) / _UPPER_QUARTILE_SIGMA)
    return HeldOut(len(source_id), scatter, float(whole.error[:3].max() * max(jackknife, 1)))


def frame_checks(quasars: np.ndarray, anchors: Anchors, options: SolutionOptions) -> list[Check]:
    """Judge the frame by the final five-parameter SOLUTION records of the sources that fixed it."""
    given, gate = (astrometry_of(quasars), covariance_of(quasars), anchors), options.gate

    def check(
        angle: str, offsets_of: Callable[..., tuple[Offsets, np.ndarray]], kind: str, setting: str, unit: str
    ) -> Check:
        (offsets, rows), limit = offsets_of(*given), getattr(gate, setting)
        name, advice = f"frame {angle}", f"Bring more {kind}, spread over the sky, and check their list and its errors."
        try:
            if len(offsets.values) < _FOLDS / 2:
                raise SolutionError(f"Only {len(offsets.values)} {kind} have five parameters.")
            glide = angle == "spin" and options.quasars.acceleration
            found = held_out(offsets, quasars["source_id"][rows], options.quasars.clip_sigma, glide)
        except SolutionError as error:
            return judged(name, False, f"The frame's {angle} cannot be tested. {error}", advice)
        fits = found.scatter <= gate.max_held_out_scatter or found.error <= _HARMLESS_SHARE_OF_LIMIT * limit
        seen = (
            f"The frame's {angle} is uncertain by {found.error:.3f} {unit} (gate.{setting} is {limit:g}). Its "
            f"{found.sources:,} {kind}, held out in folds, scatter by {found.scatter:.2f} times their errors "
            f"(gate.max_held_out_scatter is {gate.max_held_out_scatter:g})."
        )
        return judged(name, fits and found.error <= limit, seen, advice)

    return [
        check("orientation", radio_offsets, "radio sources", "max_orientation_error_mas", "mas"),
        check("spin", motions, "quasars", "max_spin_error_mas_per_year", "mas/yr"),
    ]


def bright_frame_check(frame: BrightFrame, drawn_mas_per_year: Sequence[float], options: GateOptions) -> Check:
    """`drawn_mas_per_year` are the spins that draws of the instrument's errors gave the bright stars."""
    name, limit = "bright stars' frame", options.max_bright_spin_mas_per_year
    setting = f"(gate.max_bright_spin_mas_per_year is {limit:g})"
    advice = "Bring more stars near the limit of window class 0, or calibrate that class on another time axis."
    if not frame.stars:
        return Check(name, True, "No primary is of window class 0, so there is no bright frame.")
    drawn = float(np.sqrt(np.mean(np.square(drawn_mas_per_year)))) if len(drawn_mas_per_year) else 0.0
    by_model = f" The errors of the calibration alone let it spin by about {drawn:.3f} mas/yr" if drawn else ""
    if not frame.spin_mas_per_year:
        seen = (
            f"Nothing ties the bright stars' frame to the quasars': {frame.tying_stars} stars were observed both in "
            f"window class 0 and in another.{by_model}{f' {setting}.' * bool(drawn)}"
        )
        return judged(name, drawn <= limit, seen, advice)
    spin, error = np.array(frame.spin_mas_per_year), np.array(frame.spin_error_mas_per_year)
    axis = np.argmax(np.abs(spin) - DOUBT_SIGMA * error)
    seen = (
        f"The bright stars spin by {spin[axis]:+.3f} ± {error[axis]:.3f} mas/yr against the faint ones, by "
        f"{frame.tying_stars:,} stars seen in both kinds of window {setting}.{by_model}{'.' * bool(drawn)}"
    )
    return judged(name, abs(spin[axis]) <= limit + DOUBT_SIGMA * error[axis] and drawn <= limit, seen, advice)
