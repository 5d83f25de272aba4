"""The commands and their arguments. This module imports nothing slow."""

import argparse
from pathlib import Path
from typing import Any

Commands = argparse._SubParsersAction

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
    for add in (_add_solving, _add_analysis, _add_fit, _add_history, _add_service):
        add(commands)
    return main


def _command(commands: Commands, name: str, handler: str, purpose: str) -> argparse.ArgumentParser:
    one = commands.add_parser(name, help=purpose, description=f"{purpose[0].upper()}{purpose[1:]}.")
    one.set_defaults(handler=handler)
    return one


def _add_config(one: argparse.ArgumentParser) -> None:
    one.add_argument("--config", type=Path, metavar="FILE", help="settings in TOML")


def _add_workers(one: argparse.ArgumentParser) -> None:
    one.add_argument("--workers", type=int, metavar="N", help="threads to use (default: one per core)")


def _add_json(one: argparse.ArgumentParser) -> None:
    one.add_argument("--json", action="store_true", help="print everything, as JSON")


def _add_solving(commands: Commands) -> None:
    _add_workers(
        _command(commands, "demo", "solving:demo", "simulate a small mission, run it, and compare with the truth")
    )

    simulate = _command(commands, "simulate", "solving:simulate", "write a simulated delivery and its truth")
    simulate.add_argument("out", type=Path, metavar="OUT", help="gets delivery/ and truth.parquet")
    simulate.add_argument("--sources", type=int, metavar="N", help="number of sources (default: 10000)")
    simulate.add_argument("--scale", type=float, metavar="S", help="1 is Gaia (default: N / 2,000,000)")
    simulate.add_argument("--seed", type=int, metavar="N", help="seed of all random numbers (default: 1)")
    _add_config(simulate)
    _add_workers(simulate)

    run = _command(commands, "run", "solving:run", "run the seven steps on a delivery, and publish the catalogue")
    run.add_argument("delivery", type=Path, metavar="DELIVERY", help="a folder with delivery.toml")
    run.add_argument("--name", help="a name for the run (default: the delivery's, and the time)")
    run.add_argument("--previous", metavar="RUN", help=f"start from the instrument of {_RUN}")
    _add_config(run)
    _add_workers(run)

    resume = _command(
        commands, "resume", "solving:resume", "continue a run that stopped, or redo its later steps as a new run"
    )
    resume.add_argument("run", metavar="RUN", help=_RUN)
    steps = "1 to 7, or preprocess, preliminary, select, primary, secondary, regenerate, postprocess"
    resume.add_argument("--from", dest="step", metavar="STEP", help=f"make a new run from this step on: {steps}")
    resume.add_argument("--config", type=Path, metavar="FILE", help="with --from: the settings to change")
    resume.add_argument("--name", help="with --from: a name for the new run")
    _add_workers(resume)

    export = _command(commands, "export", "catalogue:export", "write a table of a run to a file")
    export.add_argument("run", metavar="RUN", help=_RUN)
    export.add_argument("file", type=Path, metavar="FILE", help=_FORMATS)
    export.add_argument(
        "--table",
        default="sources",
        help="sources (default), attitude, calibration, global, jumps, clanks, hits, attitude_noise or passes",
    )


def _add_analysis(commands: Commands) -> None:
    predict = _command(commands, "predict", "forecasting:predict", "forecast Gaia's transits and errors for positions")
    predict.add_argument("file", type=Path, metavar="FILE", help="a table with `ra` and `dec` in degrees")
    predict.add_argument("--output", "-o", type=Path, required=True, metavar="FILE", help=f"the transits: {_FORMATS}")
    predict.add_argument(
        "--summary",
        type=Path,
        metavar="FILE",
        help="the forecast per source (default: the output's name with _sources)",
    )
    predict.add_argument("--start", metavar="DATE", help="a date or a Julian year (default: 2014-07-25)")
    predict.add_argument("--end", metavar="DATE", help="up to 2017-02-08 (default: 2016-05-23, as in DR2)")
    predict.add_argument("--orbit", type=Path, metavar="FILE", help="Gaia's real orbit (default: a model near L2)")
    predict.add_argument(
        "--gaps", type=Path, metavar="FILE", help="data gaps, with `start` and `end` in OBMT revolutions"
    )

    validate = _command(commands, "validate", "validating:validate", "write a report on a catalogue's systematics")
    validate.add_argument("subject", metavar="RUN|FILE", help=f"{_RUN}, or a file of `gaia_source` rows")
    validate.add_argument(
        "--output", "-o", type=Path, required=True, metavar="DIR", help="gets report.html and report.json"
    )
    validate.add_argument(
        "--vlbi", type=Path, metavar="FILE", help="radio positions: a `vlbi` table, or ICRF3's text file"
    )
    validate.add_argument("--against", type=Path, metavar="FILE", help="a second catalogue, for the bright frame")
    validate.add_argument("--truth", type=Path, metavar="FILE", help="the truth of a simulated mission")
    validate.add_argument("--all-quasars", action="store_true", help="take every row for a quasar")

    split = _command(
        commands, "split", "validating:split", "solve a run again from each half of the field, and compare"
    )
    split.add_argument("run", metavar="RUN", help=_RUN)
    _add_workers(split)


def _add_fit(commands: Commands) -> None:
    fit = _command(commands, "fit", "fitting:fit", "fit sources to Gaia's epoch astrometry")
    fit.add_argument(
        "files", type=Path, nargs="+", metavar="FILE", help=f"{_FORMATS}, also in .gz or .zip; a folder; or a pattern"
    )
    fit.add_argument("--output", "-o", type=Path, metavar="FILE", help=_FORMATS)
    models = (
        "dr4 (default) repeats the archive's solution; robust finds outliers and excess noise itself; dr2 adds "
        "DR2's criteria and fall-back"
    )
    fit.add_argument("--model", choices=("dr4", "robust", "dr2"), default="dr4", help=models)
    fit.add_argument(
        "--reference-epoch", type=float, default=2017.5, metavar="YEAR", help="of the positions (default: 2017.5)"
    )
    fit.add_argument(
        "--sources",
        type=Path,
        metavar="FILE",
        help="`source_id` with `radial_velocity`, `phot_g_mean_mag`, `ra` or `dec`",
    )
    fit.add_argument("--residuals", type=Path, metavar="FILE", help="write each observation's residual and weight")
    fit.add_argument("--plot", type=Path, metavar="FILE", help="draw one source's sky path and residuals")
    fit.add_argument("--source", type=int, metavar="ID", help="the source to plot, if there are several")
    fit.add_argument("--record", action="store_true", help="run as a flow, and keep the results in the catalogue")
    fit.add_argument("--name", help="with --record: a name for the run")
    _add_workers(fit)


def _add_history(commands: Commands) -> None:
    _add_json(_command(commands, "runs", "history:list_runs", "list the runs"))

    show = _command(commands, "show", "history:show", "show a run's steps, attempts, settings, inputs and versions")
    show.add_argument("run", metavar="RUN", help=_RUN)
    show.add_argument("--plot", type=Path, metavar="FILE", help="write the convergence plot, as .png")
    _add_json(show)

    compare = _command(commands, "compare", "history:compare", "show what differs between two runs")
    compare.add_argument("first", metavar="RUN", help=_RUN)
    compare.add_argument("second", metavar="RUN", help="the run to set against it")
    _add_json(compare)

    publish = _command(commands, "publish", "catalogue:publish", "make an earlier run the published one")
    publish.add_argument("run", metavar="RUN", help=_RUN)
    publish.add_argument("--force", action="store_true", help="even if it failed the publication gate")

    prune = _command(commands, "prune", "catalogue:prune", "delete the data of old runs, and keep their history")
    prune.add_argument("runs", nargs="*", metavar="RUN", help=_RUN)
    prune.add_argument("--keep", type=int, metavar="N", help="prune all but the newest N and those still needed")
    prune.add_argument("--dry-run", action="store_true", help="only list them")


def _add_service(commands: Commands) -> None:
    serve = _command(commands, "serve", "serving:serve", "run PostgreSQL, the Prefect UI and a worker")
    serve.add_argument("--host", default="127.0.0.1", help="the address to listen on; beyond loopback needs a password")
    serve.add_argument("--port", type=int, help="the UI's port (default: 4200, or another if that is taken)")
    serve.add_argument("--detach", action="store_true", help="run in the background")

    schedule = _command(commands, "schedule", "serving:schedule", "reprocess new and changed deliveries in a folder")
    schedule.add_argument("inbox", type=Path, nargs="?", metavar="INBOX", help="a folder of deliveries")
    what = schedule.add_mutually_exclusive_group(required=True)
    what.add_argument("--cron", metavar="EXPRESSION", help="when to look, in UTC, such as '0 2 * * *'")
    what.add_argument("--remove", action="store_true", help="remove this inbox's schedule")
    what.add_argument("--list", action="store_true", help="list the schedules")
    settle = "for how long a delivery must have lain unchanged (default: 30)"
    schedule.add_argument("--settle", type=float, default=30.0, metavar="SECONDS", help=settle)
    _add_config(schedule)
    _add_json(schedule)

    _command(commands, "status", "serving:status", "say whether the service is running, and where")
    _command(commands, "stop", "serving:stop", "stop the service, and whatever a killed command left running")
