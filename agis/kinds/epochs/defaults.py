"""Where the settings for epoch astrometry differ from those for CCD centroids."""

from typing import Any

from agis.errors import InputError
from agis.formats.toml_files import validated
from agis.settings.effects import ATTITUDE, BASIC_ANGLE, EDR3
from agis.settings.file import Settings
from agis.settings.solution import SolutionOptions

_FOR_EPOCHS: dict[str, dict[str, Any]] = {
    "calibration": {"effects": EDR3},
    "spin": {"field_degree": 0},
    "corrective": {"enabled": False},
    "weights": {"attitude_noise": False, "noise_model": False},
    "selection": {"min_primaries": 1, "min_transits_per_knot": 0.0, "held_out_share": 0.0},
    "quasars": {"min_sin_galactic_latitude": 0.0},  # most clusters lie in the plane, and the list is the user's own
    "solver": {"simple_iterations": 0},
    "errors": {"draws": 1},
    "storage": {"sources_per_shard": 500, "memory_gib": 1.75, "group_size": 4.0},
}


def for_epochs(settings: Settings) -> Settings:
    """Return the settings with the defaults for epoch astrometry, wherever no value was given."""
    given = settings.model_dump(exclude_unset=True)
    sections = {name: defaults | given.get(name, {}) for name, defaults in _FOR_EPOCHS.items()}
    check_for_epochs(settings := validated(given | sections, Settings, "Settings"))
    return settings


def check_for_epochs(options: SolutionOptions) -> None:
    """Refuse what only CCD centroids can be solved for."""
    switches = {
        "corrective.enabled": options.corrective.enabled,
        "weights.attitude_noise": options.weights.attitude_noise,
    }
    for key in (key for key, is_on in switches.items() if is_on):
        raise InputError(f"`{key}` must be false for epoch astrometry, to which ESA has already applied it.")
    for effect in options.calibration.all_effects:
        if effect.direction == "ac":
            raise InputError(f"The effect `{effect.name}` is across scan, where epoch astrometry has no centroids.")
        if effect.name in (ATTITUDE, BASIC_ANGLE):
            raise InputError(f"No calibration effect may be named `{effect.name}`, as that is solved beside them.")
