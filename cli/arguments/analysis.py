"""The commands that take an astronomer's own tables."""

import argparse
from pathlib import Path
from typing import Any

from .common import FORMATS, RUN, Commands, add_workers, command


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
    predict.add_argument("file", type=Path, metavar="FILE", help="a table with `ra` and `dec`")
    predict.add_argument("--output", "-o", type=Path, required=True, metavar="FILE", help=f"the transits: {FORMATS}")
    predict.add_argument(
        "--summary",
        type=Path,
        metavar="FILE",
        help="the forecast per source (default: the output's name with _sources)",
    )
    predict.add_argument(
        "--release",
        type=str.lower,
        choices=("dr2", "dr3", "dr4", "dr5"),
        default="dr2",
        help="picks the span, the gaps and the reference epoch (default: dr2)",
    )
    predict.add_argument("--start", metavar="DATE", help="a date or a Julian year (default: 2014-07-25)")
    predict.add_argument("--end", metavar="DATE", help="up to 2025-01-15 (default: the end of the release's data)")
    predict.add_argument("--orbit", type=Path, metavar="FILE", help="Gaia's real orbit (default: a model near L2)")
    predict.add_argument(
        "--gaps", type=Path, metavar="FILE", help="data gaps, with `start` and `end` in OBMT revolutions"
    )
    add_columns(predict)

    validate = command(commands, "validate", "validating:validate", "write a report on a catalogue's systematics")
    validate.add_argument("subject", metavar="RUN|FILE", help=f"{RUN}, or a file of `gaia_source` rows")
    validate.add_argument(
        "--output", "-o", type=Path, required=True, metavar="DIR", help="gets report.html and report.json"
    )
    validate.add_argument(
        "--vlbi", type=Path, metavar="FILE", help="radio positions: a `vlbi` table, or ICRF3's text file"
    )
    validate.add_argument("--against", type=Path, metavar="FILE", help="a second catalogue, for the bright frame")
    validate.add_argument("--truth", type=Path, metavar="FILE", help="the truth of a simulated mission")
    validate.add_argument("--all-quasars", action="store_true", help="take every row for a quasar")
    add_columns(validate)

    split = command(commands, "split", "validating:split", "solve a run again from each half of the field, and compare")
    split.add_argument("run", metavar="RUN", help=RUN)
    add_workers(split)

    purpose = "draw the errors that a run's sources share, for `agis.source_covariance`"
    covariance = command(commands, "covariance", "validating:covariance", purpose)
    covariance.add_argument("run", metavar="RUN", help=RUN)
    covariance.add_argument("--draws", type=int, default=32, metavar="K", help="more are more exact (default: 32)")
    add_workers(covariance)

    mean = command(commands, "mean", "validating:mean", "give a cluster's mean parallax and proper motion")
    mean.add_argument("run", metavar="RUN", help=RUN)
    mean.add_argument("sources", type=Path, metavar="SOURCES", help="a table with the members' `source_id`")
    mean.add_argument("--output", "-o", type=Path, metavar="FILE", help=f"gets one row: {FORMATS}")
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
    fit.add_argument(
        "files", type=Path, nargs="+", metavar="FILE", help=f"{FORMATS}, also in .gz or .zip; a folder; or a pattern"
    )
    fit.add_argument("--output", "-o", type=Path, metavar="FILE", help=FORMATS)
    fit.add_argument("--reference-epoch", default="2017.5", metavar="YEAR", help="of the positions (default: 2017.5)")
    fit.add_argument(
        "--sources", type=Path, metavar="FILE", help=f"`source_id` with {listed}, `phot_g_mean_mag`, `ra` or `dec`"
    )
    fit.add_argument(
        "--calibration", metavar="RUN", help="first apply the corrections of this run on imported epoch astrometry"
    )
    cluster = "fit on the workers of AGIS_DASK_SCHEDULER or AGIS_SLURM, as --record always does"
    fit.add_argument("--cluster", action="store_true", help=cluster)
    fit.add_argument("--residuals", type=Path, metavar="FILE", help="write each observation's residual and weight")
    fit.add_argument("--per-transit", action="store_true", help="with --residuals: a row for each transit's mean")
    fit.add_argument("--plot", type=Path, metavar="FILE", help=f"draw one source's {drawn}")
    fit.add_argument(
        "--source", metavar="ID", help="the identifier or name of the source to plot, if there are several"
    )
    fit.add_argument("--record", action="store_true", help="run as a flow, and keep the results in the catalogue")
    fit.add_argument("--name", help="with --record: a name for the run")
    fit.add_argument("--reason", metavar="TEXT", help="with --record: why, for the audit log")
    add_columns(fit)
    add_workers(fit)
