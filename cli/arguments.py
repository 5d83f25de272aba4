"""The commands and their arguments. This module imports nothing slow."""

import argparse
from pathlib import Path
from typing import Any

_RUN = "a run's name or id, or `latest`"
_FORMATS = ".parquet, .fits, .vot, .ecsv or .csv"


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        from importlib.metadata import version

        print(f"agis {version('agis')}")
        parser.exit()


def parser() -> argparse.ArgumentParser:
    main = argparse.ArgumentParser(
        prog="agis",
        description="Gaia's astrometric global iterative solution: CCD observations in, a catalogue out.",
        epilog="State lives under AGIS_HOME. Exit status: 0 done, 1 failed, 2 bad input.",
    )
    main.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = main.add_subparsers(title="commands", metavar="COMMAND", required=True)

    def command(name: str, handler: str, purpose: str) -> argparse.ArgumentParser:
        one = commands.add_parser(name, help=purpose, description=f"{purpose[0].upper()}{purpose[1:]}.")
        one.set_defaults(handler=handler)
        return one

    def add_config(one: argparse.ArgumentParser) -> None:
        one.add_argument("--config", type=Path, metavar="FILE", help="settings in TOML")

    def add_workers(one: argparse.ArgumentParser) -> None:
        one.add_argument("--workers", type=int, metavar="N", help="threads to use (default: one per core)")

    def add_json(one: argparse.ArgumentParser) -> None:
        one.add_argument("--json", action="store_true", help="print everything, as JSON")

    add_workers(command("demo", "solving:demo", "simulate a small mission, run it, and compare with the truth"))

    simulate = command("simulate", "solving:simulate", "write a simulated delivery and its truth")
    simulate.add_argument("out", type=Path, metavar="OUT", help="gets delivery/ and truth.parquet")
    simulate.add_argument("--sources", type=int, metavar="N", help="number of sources (default: 10000)")
    simulate.add_argument("--scale", type=float, metavar="S", help="1 is Gaia (default: N / 2,000,000)")
    simulate.add_argument("--seed", type=int, metavar="N", help="seed of all random numbers (default: 1)")
    add_config(simulate)
    add_workers(simulate)

    run = command("run", "solving:run", "run the seven steps on a delivery, and publish the catalogue")
    run.add_argument("delivery", type=Path, metavar="DELIVERY", help="a folder with delivery.toml")
    run.add_argument("--name", help="a name for the run (default: the delivery's, and the time)")
    run.add_argument("--previous", metavar="RUN", help=f"start from the instrument of {_RUN}")
    add_config(run)
    add_workers(run)

    export = command("export", "catalogue:export", "write a table of a run to a file")
    export.add_argument("run", metavar="RUN", help=_RUN)
    export.add_argument("file", type=Path, metavar="FILE", help=_FORMATS)
    export.add_argument(
        "--table", default="sources", help="sources (default), attitude, calibration, global, jumps or passes"
    )

    fit = command("fit", "fitting:fit", "fit sources to Gaia DR4 epoch astrometry")
    fit.add_argument("files", type=Path, nargs="+", metavar="FILE", help=_FORMATS)
    fit.add_argument("--output", "-o", type=Path, required=True, metavar="FILE", help=_FORMATS)
    fit.add_argument(
        "--model",
        choices=("dr4", "robust"),
        default="dr4",
        help="dr4 (default) repeats the archive's solution; robust finds outliers and excess noise itself",
    )

    add_json(command("runs", "catalogue:list_runs", "list the runs"))

    show = command("show", "catalogue:show", "show a run's steps, settings, inputs and versions")
    show.add_argument("run", metavar="RUN", help=_RUN)
    add_json(show)

    stop = command("stop", "serving:stop", "stop the local services")
    stop.add_argument("--force", action="store_true", help="even under a command that is using them")
    return main
