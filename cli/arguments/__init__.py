"""The commands and their arguments. It may import nothing slow, so that `agis --help` answers at once."""

import argparse
from typing import Any

from .analysis import add_analysis, add_fit
from .operating import add_auditing, add_history, add_service
from .solving import add_solving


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
    for add in (add_solving, add_analysis, add_fit, add_history, add_auditing, add_service):
        add(commands)
    return main
