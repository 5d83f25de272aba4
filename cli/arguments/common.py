"""What several commands share."""

import argparse
from pathlib import Path

Commands = argparse._SubParsersAction

RUN = "a run's name or id, or `latest`"
FORMATS = ".parquet, .fits, .vot, .ecsv or .csv"


def command(commands: Commands, name: str, handler: str, purpose: str) -> argparse.ArgumentParser:
    one = commands.add_parser(name, help=purpose, description=f"{purpose[0].upper()}{purpose[1:]}.")
    one.set_defaults(handler=handler)
    return one


def add_config(one: argparse.ArgumentParser) -> None:
    one.add_argument("--config", type=Path, metavar="FILE", help="settings in TOML")


def add_workers(one: argparse.ArgumentParser) -> None:
    one.add_argument("--workers", type=int, metavar="N", help="threads to use (default: one per core)")


def add_reason(one: argparse.ArgumentParser) -> None:
    one.add_argument("--reason", metavar="TEXT", help="why, for the audit log")


def add_json(one: argparse.ArgumentParser) -> None:
    one.add_argument("--json", action="store_true", help="print everything, as JSON")
