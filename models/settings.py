"""The settings file: the solution's options, how the work is divided, and what `agis simulate` makes."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from agis.formats.toml_files import load_toml, validated
from agis.options import Count, Options, SolutionOptions
from agis.simulation.options import SimulationOptions


class StorageOptions(Options):
    sources_per_shard: Count = 1500


class Settings(SolutionOptions):
    storage: StorageOptions = StorageOptions()
    simulation: SimulationOptions = SimulationOptions()

    def of_a_run(self) -> dict[str, Any]:
        """Return what a run stores: every value, so that later changes of a default do not reach it."""
        return self.model_dump(mode="json", exclude={"simulation"})

    def simulating(self, **given: float | None) -> "Settings":
        """Return these settings with some of `simulation` replaced; None leaves one as it is."""
        values = self.simulation.model_dump() | {name: value for name, value in given.items() if value is not None}
        return self.model_copy(update={"simulation": validated(values, SimulationOptions, "Simulation")})


Config = str | os.PathLike[str] | Mapping[str, Any] | None


def load_settings(config: Config) -> Settings:
    """Return the defaults, changed by a TOML file or by a mapping of the same shape."""
    if config is None:
        return Settings()
    if isinstance(config, Mapping):
        return validated(dict(config), Settings, "Settings")
    return load_toml(Path(config), Settings)
