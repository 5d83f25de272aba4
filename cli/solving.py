"""`agis simulate`, `agis run` and `agis demo`."""

import shlex
import tempfile
from argparse import Namespace
from pathlib import Path

from agis.simulation.accuracy import Accuracy, accuracy
from agis.simulation.simulate import write_simulation
from agis.solver.workers import worker_count

from ..flows.launch import RunRequest, open_storage, run_now
from ..models import exports, runs
from ..models.settings import Settings, load_settings
from .reports import show_next_commands, show_outcome
from .terminal import progress_display, say, show_table

_DEMO_SOURCES = 5000


def simulate(arguments: Namespace) -> None:
    settings = load_settings(arguments.config)
    settings = settings.simulating(sources=arguments.sources, scale=arguments.scale, seed=arguments.seed)
    with progress_display() as progress:
        result = write_simulation(
            arguments.out, settings.simulation, settings, worker_count(arguments.workers), progress
        )
    say(f"Simulated {result.n_observations:,} observations of {result.n_sources:,} sources at scale {result.scale:g}.")
    say(f"The truth is in {result.truth}. To solve: agis run {shlex.quote(str(result.delivery))}")


def run(arguments: Namespace) -> None:
    settings, workers = load_settings(arguments.config), worker_count(arguments.workers)
    with progress_display() as progress:
        description = run_now(
            RunRequest(arguments.delivery, arguments.name, settings, arguments.previous, workers), progress
        )
    show_outcome(description)
    show_next_commands(description)


def demo(arguments: Namespace) -> None:
    settings, workers = Settings().simulating(sources=_DEMO_SOURCES), worker_count(arguments.workers)
    with open_storage() as storage, tempfile.TemporaryDirectory(prefix="agis-demo-") as folder:
        with progress_display() as progress:
            simulated = write_simulation(Path(folder), settings.simulation, settings, workers, progress)
            description = run_now(RunRequest(simulated.delivery, None, settings, None, workers), progress)
        with storage.catalogue.connect() as db:
            table = exports.export_table(db, storage.store, runs.find_run(db, description["id"]), "sources")
        measured = accuracy(simulated.truth, {name: table[name].to_numpy() for name in table.column_names})
    show_outcome(description)
    _show_accuracy(measured)
    show_next_commands(description)


def _show_accuracy(measured: Accuracy) -> None:
    say("\nAccuracy against the simulated truth (robust scatter of single stars and quasars)\n", "bold")
    headings = (
        "ra\nµas",
        "dec\nµas",
        "parallax\nµas",
        "pmra\nµas/yr",
        "pmdec\nµas/yr",
        "over photon\nnoise",
        "over stated\nerror",
    )
    show_table(
        ("", ">sources", *(f">{heading}" for heading in headings)),
        (
            (
                band.band,
                f"{band.n_sources:,}",
                *(f"{value:.1f}" for value in band.scatter_uas),
                f"{band.over_photon_noise:.2f}",
                f"{band.over_stated_error:.2f}",
            )
            for band in measured.bands
        ),
    )
    orientation, spin = (", ".join(f"{1000 * value:+.0f}" for value in part) for part in measured.frame)
    say(f"\nParallax zero point {1000 * measured.parallax_zero_point_mas:+.1f} µas.")
    say(f"Frame orientation ({orientation}) µas and spin ({spin}) µas/yr, taken out of the table.")
