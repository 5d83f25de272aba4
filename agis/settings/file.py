"""The settings file: the solution's options, how the work is divided, and what `agis simulate` makes."""

import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Annotated, Any

import tomli_w
from pydantic import Field

from agis.formats.toml_files import parsed_toml, read_toml, validated
from agis.settings.simulation import SimulationOptions
from agis.settings.solution import SolutionOptions
from agis.settings.values import Count, NonNegative, Options, Positive, Switch, Whole

# What a run did before each of these settings existed. One that was stored without them goes on that way.
_BEFORE: dict[str, dict[str, Any]] = {
    "weights": {"noise_model": False},
    "errors": {"draws": 0},
    "storage": {"group_size": 8.0, "copied_share": 1.0},
    "epochs": {"provisional_solution": True},
    "corrective": {"most_rates_per_s": 0.0},
    "selection": {"held_out_share": 0.0, "candidates_per_primary": 0.0},
    "gate": {"held_out_checks": False},
}


class StorageOptions(Options):
    """How the work is divided."""

    sources_per_shard: Count = 1500
    """The number of sources in a shard."""
    memory_gib: NonNegative = 9.0
    """The memory for a pass's equations, up to half of what the machine, container or batch job allows, and leaving
    it 2.6 GiB. What does not fit is read from disk in each iteration."""
    copied_share: Annotated[float, Field(ge=0, le=1, strict=True)] = 0.5
    """Primaries that are at most this share of the sources get a temporary copy of their observations, which is faster
    to read. More are read where they lie, which needs no disk."""
    groups: Whole = 0
    """The number of parts in a pass, and so the most workers that it can use. Zero picks it by `group_size`. It changes
    the last bits of a result."""
    group_size: Positive = 1.5
    """The fewest observations in such a part, for each parameter of the instrument. Each part makes sums as large as
    the instrument, so smaller parts let more workers share a pass, and cost more in all."""


class RetryOptions(Options):
    """What happens when a step meets a passing fault."""

    delays_s: Annotated[tuple[NonNegative, ...], Field(max_length=50)] = (2.0, 10.0, 30.0, 60.0)
    """The wait before each new attempt at the step."""


class ValidationOptions(Options):
    """The validation report."""

    report: Switch = True
    """Whether a run ends by writing it."""


class Settings(SolutionOptions):
    storage: StorageOptions = StorageOptions()
    retries: RetryOptions = RetryOptions()
    validation: ValidationOptions = ValidationOptions()
    simulation: SimulationOptions = SimulationOptions()

    @classmethod
    def stored(cls, values: Mapping[str, Any]) -> "Settings":
        """Read the settings that a run stored. One that did not exist yet gets the value that held before it did."""
        return cls.model_validate(_as_it_ran(values))

    def of_a_run(self) -> dict[str, Any]:
        """Return what a run stores: every value, so that later changes of a default do not reach it."""
        return self.model_dump(mode="json", exclude={"simulation"})

    def changes_from(self, stored: Mapping[str, Any]) -> dict[str, list[Any]]:
        """Return [stored value, own value] for each dotted key in which a run's stored settings differ from these."""
        return differences(Settings.stored(stored).of_a_run(), self.of_a_run())

    def simulating(self, **given: float | str | None) -> "Settings":
        """Return these settings with some of `simulation` replaced; None leaves one as it is."""
        values = self.simulation.model_dump() | {name: value for name, value in given.items() if value is not None}
        return self.model_copy(update={"simulation": validated(values, SimulationOptions, "Simulation")})


def _as_it_ran(values: Mapping[str, Any]) -> dict[str, Any]:
    return {**values, **{name: before | values.get(name, {}) for name, before in _BEFORE.items()}}


Config = str | os.PathLike[str] | Mapping[str, Any] | None


def load_settings(config: Config, base: Mapping[str, Any] | None = None, typed: str = "") -> Settings:
    """Return the defaults, or the stored settings `base`, changed by a TOML file or a mapping of that shape.

    `typed` is TOML text from a form, whose keys come last.
    """
    if config is None or isinstance(config, Mapping):
        origin, changes = "Settings", config or {}
    else:
        origin, changes = str(config), read_toml(Path(config))
    merged = _as_it_ran(base) if base else {}
    if typed.strip():
        origin = f"{origin} with `settings`" if changes else "`settings`"
    for section, values in (*changes.items(), *parsed_toml(typed, "`settings`").items()):
        before = merged.get(section, {})
        merged[section] = {**before, **values} if isinstance(values, Mapping) and isinstance(before, dict) else values
    settings = validated(merged, Settings, origin)
    return settings if config is None or isinstance(config, Mapping) else _with_files_beside(settings, Path(config))


def _with_files_beside(settings: Settings, config: Path) -> Settings:
    """Return the settings with each relative path counted from the folder of the settings file."""
    files = {name: config.parent / path for name, path in settings.simulation if isinstance(path, Path)}
    return settings.model_copy(update={"simulation": settings.simulation.model_copy(update=files)})


def _flattened(nested: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in nested.items():
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def differences(before: Mapping[str, Any], after: Mapping[str, Any]) -> dict[str, list[Any]]:
    """Return [before, after] for each dotted key whose value differs; None stands for an absent one."""
    a, b = dict(_flattened(before)), dict(_flattened(after))
    return {key: [a.get(key), b.get(key)] for key in sorted(a | b) if a.get(key) != b.get(key)}


def changed_settings(before: Mapping[str, Any], after: Mapping[str, Any]) -> str:
    """Return the lines of TOML that turn one run's stored settings into another's."""
    changed = Settings.stored(after).changes_from(before)
    return "".join(f"{key} = {_as_toml(value)}\n" for key, (_, value) in changed.items() if value is not None)


def _as_toml(value: Any) -> str:
    """Return a value on one line, which no TOML writer offers for a list of tables."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {_as_toml(each)}" for key, each in value.items() if each is not None) + "}"
    if isinstance(value, list):
        return f"[{', '.join(map(_as_toml, value))}]"
    return tomli_w.dumps({"": value}).partition(" = ")[2].strip()
