"""The commands that take an astronomer's own tables."""

import argparse
from pathlib import Path
from typing import Any

from .common import FORMATS, RUN, Commands, add_file, add_workers, command, run_command


class _ColumnChoice(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, chosen: argparse.Namespace, text: Any, *_: Any) -> None:
        name, equals, given = (part.strip() for part in text.partition("="))
        if not (name and equals):
            parser.error(f"--column needs NAME=GIVEN, as in ra=alpha, and not {text!r}")
        if name in chosen.columns:
            parser.error(f"--column names {name!r} twice")
        chosen.columns = chosen.columns | {name: given}


def add_columns(one: argparse.ArgumentParser) -> None:
    """Add `--column`, whose choices become the dictionary `columns`."""
    purpose = "take the table's column GIVEN for NAME, as in ra=alpha; a unit may follow, as in 'ra=alpha[h]'"
    one.add_argument("--column", dest="columns", action=_ColumnChoice, default={}, metavar="NAME=GIVEN", help=purpose)


def add_analysis(commands: Commands) -> None:
    predict = command(commands, "predict", "forecasting:predict", "forecast Gaia's transits and errors for positions")
    add_file(predict, "file", help="a table with `ra` and `dec`")
    add_file(predict, "--output", "-o", required=True, help=f"the transits: {FORMATS}")
    add_file(predict, "--summary", help="the forecast per source (default: the output's name with _sources)")
    predict.add_argument(
        "--release",
        type=str.lower,
        choices=("dr2", "dr3", "dr4", "dr5"),
        default="dr2",
        help="picks the span, the gaps and the reference epoch (default: dr2)",
    )
    predict.add_argument("--start", metavar="DATE", help="a date or a Julian year (default: 2014-07-25)")
    predict.add_argument("--end", metavar="DATE", help="up to 2025-01-15 (default: the end of the release's data)")
    add_file(predict, "--orbit", help="Gaia's real orbit (default: a model near L2)")
    add_file(predict, "--gaps", help="data gaps, with `start` and `end` in OBMT revolutions")
    add_columns(predict)

    validate = command(commands, "validate", "validating:validate", "write a report on a catalogue's systematics")
    validate.add_argument("subject", metavar="RUN|FILE", help=f"{RUN}, or a file of `gaia_source` rows")
    validate.add_argument(
        "--output", "-o", type=Path, required=True, metavar="DIR", help="gets report.html and report.json"
    )
    add_file(validate, "--vlbi", help="radio positions: a `vlbi` table, or ICRF3's text file")
    add_file(validate, "--against", help="a second catalogue, for the bright frame")
    add_file(validate, "--truth", help="the truth of a simulated mission")
    validate.add_argument("--all-quasars", action="store_true", help="take every row for a quasar")
    add_columns(validate)

    purpose = "solve a run again from each half of the field, and compare"
    split = run_command(commands, "split", "validating:split", purpose)
    add_workers(split)

    purpose = "draw the errors that a run's sources share, for `agis.source_covariance`"
    covariance = run_command(commands, "covariance", "validating:covariance", purpose)
    covariance.add_argument("--draws", type=int, default=32, metavar="K", help="more are more exact (default: 32)")
    add_workers(covariance)

    mean = run_command(commands, "mean", "validating:mean", "give a cluster's mean parallax and proper motion")
    mean.add_argument("sources", type=Path, metavar="SOURCES", help="a table with the members' `source_id`")
    add_file(mean, "--output", "-o", help=f"gets one row: {FORMATS}")
    add_columns(mean)
    add_workers(mean)


def add_fit(commands: Commands) -> None:
    fit = command(commands, "fit", "fitting:fit", "fit sources to Gaia's epoch astrometry")
    models = (
        "dr4 (default) repeats the archive's solution; robust finds outliers and excess noise itself; dr2 adds "
        "DR2's criteria and fall-back; transits is like robust, but lets a transit's CCDs share their error"
    )
    fit.add_argument("--model", choices=("dr4", "robust", "dr2", "transits"), default="dr4", help=models)
    _add_fit_flags(fit, "`radial_velocity`", "sky path and residuals")

    orbits = command(commands, "orbits", "fitting:orbits", "search epoch astrometry for binaries and planets")
    models = "auto (default) takes the simplest model that fits each source; the others are fitted to every source"
    orbits.add_argument(
        "--model", choices=("auto", "acceleration7", "acceleration9", "orbit"), default="auto", help=models
    )
    _add_fit_flags(orbits, "`mass`, `mass_error`, `radial_velocity`", "orbit, residuals and periodogram")


def _add_fit_flags(fit: argparse.ArgumentParser, listed: str, drawn: str) -> None:
    add_file(fit, "files", nargs="+", help=f"{FORMATS}, also in .gz or .zip; a folder; or a pattern")
    add_file(fit, "--output", "-o", help=FORMATS)
    fit.add_argument("--reference-epoch", default="2017.5", metavar="YEAR", help="of the positions (default: 2017.5)")
    add_file(fit, "--sources", help=f"`source_id` with {listed}, `phot_g_mean_mag`, `ra` or `dec`")
    fit.add_argument(
        "--calibration", metavar="RUN", help="first apply the corrections of this run on imported epoch astrometry"
    )
    cluster = "fit on the workers of AGIS_DASK_SCHEDULER or AGIS_SLURM, as --record always does"
    fit.add_argument("--cluster", action="store_true", help=cluster)
    add_file(fit, "--residuals", help="write each observation's residual and weight")
    fit.add_argument("--per-transit", action="store_true", help="with --residuals: a row for each transit's mean")
    add_file(fit, "--plot", help=f"draw one source's {drawn}")
    fit.add_argument(
        "--source", metavar="ID", help="the identifier or name of the source to plot, if there are several"
    )
    fit.add_argument("--record", action="store_true", help="run as a flow, and keep the results in the catalogue")
    fit.add_argument("--name", help="with --record: a name for the run")
    fit.add_argument("--reason", metavar="TEXT", help="with --record: why, for the audit log")
    add_columns(fit)
    add_workers(fit)
