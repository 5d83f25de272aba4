"""The commands that make deliveries and runs."""

from pathlib import Path

from .analysis import add_columns
from .common import FORMATS, RUN, Commands, add_config, add_file, add_reason, add_workers, command, run_command


def add_solving(commands: Commands) -> None:
    add_workers(
        command(commands, "demo", "solving:demo", "simulate a small mission, run it, and compare with the truth")
    )

    simulate = command(commands, "simulate", "simulating:simulate", "write a simulated delivery and its truth")
    simulate.add_argument("out", type=Path, metavar="OUT", help="gets delivery/ and truth.parquet")
    simulate.add_argument("--sources", type=int, metavar="N", help="number of sources (default: 10000)")
    simulate.add_argument("--scale", type=float, metavar="S", help="1 is Gaia (default: N / 2,000,000)")
    simulate.add_argument("--seed", type=int, metavar="N", help="seed of all random numbers (default: 1)")
    kinds = "centroids (default), or epochs: DR4 epoch astrometry with instrument errors, in OUT/epochs"
    simulate.add_argument("--kind", choices=("centroids", "epochs"), help=kinds)
    flaws = "with --kind epochs: the size of the instrument's errors (default: 1; 0 for none)"
    simulate.add_argument("--flaws", type=float, metavar="X", help=flaws)
    add_config(simulate)
    add_workers(simulate)

    _add_import(commands)

    run = command(commands, "run", "solving:run", "run the seven steps on a delivery, and publish the catalogue")
    run.add_argument("delivery", type=Path, metavar="DELIVERY", help="a folder with delivery.toml")
    run.add_argument("--name", help="a name for the run (default: the delivery's, and the time)")
    run.add_argument("--previous", metavar="RUN", help=f"start from the instrument of {RUN}")
    again = "with --name: continue the run of that name if there is one, so that a batch job can simply be repeated"
    run.add_argument("--resume", action="store_true", help=again)
    add_config(run)
    add_workers(run)

    purpose = "continue a run that stopped, or redo its later steps as a new run"
    resume = run_command(commands, "resume", "solving:resume", purpose)
    steps = "1 to 7, or preprocess, preliminary, select, primary, secondary, regenerate, postprocess"
    resume.add_argument("--from", dest="step", metavar="STEP", help=f"make a new run from this step on: {steps}")
    add_file(resume, "--config", help="with --from: the settings to change")
    resume.add_argument("--name", help="with --from: a name for the new run")
    add_workers(resume)
    for one in (run, resume):
        one.add_argument(
            "--no-publish", dest="publish", action="store_false", help="keep the run, but do not publish it"
        )
        add_reason(one)

    export = run_command(commands, "export", "catalogue:export", "write a table of a run to a file")
    add_file(export, "file", help=FORMATS)
    export.add_argument(
        "--table",
        default="sources",
        help="sources (default), formal_errors, attitude, calibration, global, jumps, clanks, hits, attitude_noise, "
        "noise, set_aside or passes; for imported epoch astrometry also epochs and corrections",
    )

    release = run_command(commands, "release", "catalogue:release", "write all that an archive needs of a run")
    release.add_argument("folder", type=Path, metavar="DIR", help="a new folder, which becomes a HATS dataset")
    rows = "the most sources in one cell of the sky (default: 250000)"
    release.add_argument("--rows-per-file", type=int, default=250_000, metavar="N", help=rows)
    add_reason(release)


def _add_import(commands: Commands) -> None:
    one = command(commands, "import", "importing:import_files", "make a delivery of Gaia's epoch astrometry")
    add_file(one, "files", nargs="+", help="whatever `agis fit` reads, with `transit_id`")
    one.add_argument("--output", "-o", type=Path, required=True, metavar="DELIVERY", help="a new folder")
    lists = {
        "quasars": "`source_id`, or `ra` and `dec`, of quasars, for the parallax zero point and the frame's spin",
        "vlbi": "radio positions, for the frame's orientation: a `vlbi` table, or ICRF3's text file",
        "sources": "`source_id` with `radial_velocity`, `phot_g_mean_mag`, `ra` or `dec`",
    }
    for name, meaning in lists.items():
        one.add_argument(f"--{name}", type=Path, metavar="FILE", help=meaning)
    add_columns(one)
    add_workers(one)
