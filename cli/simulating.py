"""`agis simulate`, which needs no service and so does not wait for Prefect to load."""

import shlex
from argparse import Namespace

from agis.parallel.workers import worker_count
from agis.settings.file import load_settings
from agis.simulation.kinds import simulation_of

from .terminal import progress_display, say


def simulate(arguments: Namespace) -> None:
    given = {name: getattr(arguments, name) for name in ("kind", "sources", "scale", "seed", "flaws")}
    settings = load_settings(arguments.config).simulating(**given)
    with progress_display() as progress:
        result = simulation_of(settings, arguments.out, worker_count(arguments.workers), progress)
    say(f"Simulated {result.n_observations:,} observations of {result.n_sources:,} sources at scale {result.scale:g}.")
    if settings.simulation.kind == "epochs":
        quasars, delivery = arguments.out / "quasars.csv", arguments.out / "delivery"
        command = ["import", result.delivery, "--quasars", quasars, "--output", delivery]
    else:
        command = ["run", result.delivery]
    say(f"The truth is in {result.truth}. Next: agis {shlex.join(map(str, command))}")
