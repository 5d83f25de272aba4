"""What to tell of a pattern in the residuals, and the settings that would add it to the model."""

import json
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from agis.instrument.mission import Mission
from agis.instrument.noise_model import NoiseModel
from agis.solver.scrutiny.search import Pattern

_MEANINGS = {
    "time": "The CCDs drift faster than the calibration follows.",
    "field": "The two fields move against each other, as when the basic-angle monitor misses a change.",
    "CCD": "Single CCDs have offsets.",
    "column": "The centroids depend on the pixel column.",
    "colour": "The centroids depend on the colour in a way that the model lacks.",
    "magnitude": "The centroids depend on the magnitude in a way that the model lacks.",
    "gate": "The offsets of the gates are missing, or change faster than the calibration follows.",
    "spin phase": "The centroids depend on the spin phase in a way that the model lacks.",
}


class MissingEffect(NamedTuple):
    dimension: str
    finding: str
    settings: str  # lines of TOML


class EffectColumns(NamedTuple):
    """What an effect in a settings file calls a delivery's colour and magnitude."""

    colour: str
    magnitude: str
    has_magnitude_bins: bool


def _settings(pattern: Pattern, columns: EffectColumns) -> str:
    if pattern.dimension == "spin phase":
        return "[spin]\nharmonics = 16\n"
    colour, magnitude, has_magnitude_bins = columns
    # A pattern that the sources partly absorb is larger than their residuals show.
    width_mas = float(f"{max(5 * pattern.size_mas, 0.05):.1g}")
    drift = {"time_axis": "fine", "basis": [[0, degree] for degree in range(2, 9)]}
    by_magnitude = {"factor": {"column": magnitude, "terms": [1, 2, 3], "origin": 13.0}, "prior_mas": 1.0}
    choices: dict[str, dict[str, Any]] = {
        "time": drift,
        "field": drift,
        "CCD": {"time_axis": "fine"},
        "column": {"per": ["column_bin"], "prior_mas": max(width_mas, 0.3)},
        "colour": {"factor": {"column": colour, "terms": [2, 3, 4], "origin": 1.6}, "prior_mas": 100.0},
        "magnitude": {"per": ["magnitude_bin"]} if has_magnitude_bins else by_magnitude,
        "gate": {"time_axis": "fine", "basis": [[0, n] for n in range(6)], "per": ["gate"], "prior_mas": 0.5},
    }
    effect: dict[str, Any] = {"name": f"missing_{pattern.dimension.lower()}", "direction": "al", "time_axis": "mission"}
    effect |= {"basis": [[0, 0]], "prior_mas": width_mas} | choices[pattern.dimension]
    return "".join(["[[calibration.extra_effects]]\n", *(f"{key} = {_toml(value)}\n" for key, value in effect.items())])


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{key} = {_toml(each)}' for key, each in value.items())} }}"
    if isinstance(value, list):
        return f"[{', '.join(map(_toml, value))}]"
    return json.dumps(value)


def missing_effect(patterns: Sequence[Pattern], columns: EffectColumns) -> MissingEffect | None:
    """Name the leading alarm. One fault often shows in several dimensions, so the rest are only mentioned."""
    if not (alarms := [each for each in patterns if each.is_alarm]):
        return None
    first, others = alarms[0], ", ".join(each.dimension for each in alarms[1:])
    finding = (
        f"The residuals show a pattern by {first.dimension}, of {first.size_mas:.3f} mas RMS "
        f"(χ² is {first.chi2:,.0f} in {first.cells:,} cells). {_MEANINGS[first.dimension]}"
    )
    finding += f" The weaker patterns by {others} may have the same cause." if others else ""
    return MissingEffect(first.dimension, finding, _settings(first, columns))


def stretches_in_words(mission: Mission) -> list[str]:
    """Describe what the noise model sets aside, with the CCDs of a row together."""
    set_aside = (mission.noise_model or NoiseModel()).set_aside
    key, sentences = ["start_tcb", "end_tcb", "ccd_row", "fov"], []
    for shared in np.unique(set_aside[key]):
        own, (start_ns, end_ns, row, fov) = set_aside[set_aside[key] == shared], shared.tolist()
        strips = f"strip{'s' * (len(own) > 1)} {', '.join(map(str, own['ccd_strip']))}"
        start, end = mission.manifest.reference_epoch + mission.years(np.array([start_ns, end_ns]))
        sentences.append(
            f"Set aside: CCD row {row}, {strips}, in the {'preceding' if fov > 0 else 'following'} field, from "
            f"{start:.3f} to {end:.3f}; it was at least {abs(own['offset_al'].mean()):.2f} mas off."
        )
    return sentences
