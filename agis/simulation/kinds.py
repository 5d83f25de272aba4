"""Simulating the kind of data that the settings ask for."""

from pathlib import Path

from agis.progress import Progress
from agis.settings.file import Settings
from agis.simulation.epochs import write_epochs
from agis.simulation.simulate import Simulated, write_simulation


def simulation_of(settings: Settings, folder: Path, threads: int, progress: Progress) -> Simulated:
    if settings.simulation.kind == "epochs":
        return write_epochs(folder, settings.simulation, threads, progress)
    return write_simulation(folder, settings.simulation, settings, threads, progress)
