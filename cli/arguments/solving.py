"""The commands that make deliveries and runs."""

from pathlib import Path

from .common import FORMATS, RUN, Commands, add_config, add_workers, command


def add_solving(commands: Commands) -> None:
    add_workers(
        command(commands, "demo", "solving:demo", "simulate a small mission, run it, and compare with the truth")
    )

    simulate = command(commands, "simulate", "solving:simulate", "write a simulated delivery and its truth")
    simulate.add_argument("out", type=Path, metavar="OUT", help="gets delivery/ and truth.parquet")
    simulate.add_argument("--sources", type=int, metavar="N", help="number of sources (default: 10000)")
    simulate.add_argument("--scale", type=float, metavar="S", help="1 is Gaia (default: N / 2,000,000)")
    simulate.add_argument("--seed", type=int, metavar="N", help="seed of all random numbers (default: 1)")
    add_config(simulate)
    add_workers(simulate)

    run = command(commands, "run", "solving:run", "run the seven steps on a delivery, and publish the catalogue")
    run.add_argument("delivery", type=Path, metavar="DELIVERY", help="a folder with delivery.toml")
    run.add_argument("--name", help="a name for the run (default: the delivery's, and the time)")
    run.add_argument("--previous", metavar="RUN", help=f"start from the instrument of {RUN}")
    add_config(run)
    add_workers(run)

    resume = command(
        commands, "resume", "solving:resume", "continue a run that stopped, or redo its later steps as a new run"
    )
    resume.add_argument("run", metavar="RUN", help=RUN)
    steps = "1 to 7, or preprocess, preliminary, select, primary, secondary, regenerate, postprocess"
    resume.add_argument("--from", dest="step", metavar="STEP", help=f"make a new run from this step on: {steps}")
    resume.add_argument("--config", type=Path, metavar="FILE", help="with --from: the settings to change")
    resume.add_argument("--name", help="with --from: a name for the new run")
    add_workers(resume)

    export = command(commands, "export", "catalogue:export", "write a table of a run to a file")
    export.add_argument("run", metavar="RUN", help=RUN)
    export.add_argument("file", type=Path, metavar="FILE", help=FORMATS)
    export.add_argument(
        "--table",
        default="sources",
        help="sources (default), attitude, calibration, global, jumps, clanks, hits, attitude_noise or passes",
    )
