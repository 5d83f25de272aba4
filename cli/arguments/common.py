"""What several commands share."""

import argparse
from pathlib import Path
from typing import Any

Commands = argparse._SubParsersAction

RUN = "a run's name or id, or `latest`"
FORMATS = ".parquet, .fits, .vot, .ecsv or .csv"


def command(commands: Commands, name: str, handler: str, purpose: str) -> argparse.ArgumentParser:
    """Add a command. `handler` is "module:function" within `cli`, and is imported only if the command is given."""
    one = commands.add_parser(name, help=purpose, description=f"{purpose[0].upper()}{purpose[1:]}.")
    one.set_defaults(handler=handler)
    return one


def run_command(commands: Commands, name: str, handler: str, purpose: str) -> argparse.ArgumentParser:
    """Add a command whose first argument is a run."""
    one = command(commands, name, handler, purpose)
    one.add_argument("run", metavar="RUN", help=RUN)
    return one


def add_file(one: argparse.ArgumentParser, *names: str, **options: Any) -> None:
    one.add_argument(*names, type=Path, metavar="FILE", **options)


def add_config(one: argparse.ArgumentParser) -> None:
    add_file(one, "--config", help="settings in TOML")


def add_workers(one: argparse.ArgumentParser) -> None:
    one.add_argument("--workers", type=int, metavar="N", help="threads to use (default: one per core)")


def add_reason(one: argparse.ArgumentParser) -> None:
    one.add_argument("--reason", metavar="TEXT", help="why, for the audit log")


def add_json(one: argparse.ArgumentParser) -> None:
    one.add_argument("--json", action="store_true", help="print everything, as JSON")
