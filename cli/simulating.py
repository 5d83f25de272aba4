"""`agis simulate`, which needs no service and so does not wait for Prefect to load."""

import shlex
from argparse import Namespace

from agis.parallel.workers import worker_count
from agis.settings.file import load_settings
from agis.simulation.kinds import simulation_of

from .terminal import progress_display, say


def simulate(arguments: Namespace) -> None:
    settings = load_settings(arguments.config)
    settings = settings.simulating(
        **{name: getattr(arguments, name) for name in ("kind", "sources", "scale", "seed", "flaws")}
    )
    with progress_display() as progress:
        result = simulation_of(settings, arguments.out, worker_count(arguments.workers), progress)
    say(f"Simulated {result.n_observations:,} observations of {result.n_sources:,} sources at scale {result.scale:g}.")
    if settings.simulation.kind == "epochs":
        command = [
            "import",
            result.delivery,
            "--quasars",
            arguments.out / "quasars.csv",
            "--output",
            arguments.out / "delivery",
        ]
    else:
        command = ["run", result.delivery]
    say(f"The truth is in {result.truth}. Next: agis {shlex.join(map(str, command))}")
