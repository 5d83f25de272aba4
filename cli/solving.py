"""`agis run`, `agis resume` and `agis demo`."""

from argparse import Namespace
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from importlib.metadata import version

from sqlalchemy import Connection

from agis.errors import InputError
from agis.parallel.workers import worker_count
from agis.settings.file import load_settings
from agis.simulation.accuracy import Accuracy, accuracy
from agis.simulation.simulate import write_simulation
from agis.solver.precompiling import compiling_beside
from agis.validation.inputs import Extras
from agis.validation.report import HTML_NAME

from ..flows.execution import Terminal, raise_if_withheld
from ..flows.launch import run_here
from ..flows.storage import open_storage
from ..flows.ui.mirror import tell_prefect
from ..flows.validation import make_report
from ..models.exporting.stamping import Export
from ..models.operations import history
from ..models.operations.requests import NewRun, Redo
from ..models.records import runs, views
from ..models.records.audit import Who
from ..models.records.reports import sealing_report
from ..models.schema.steps import SOLVED, Step
from .reports import Description, show_next_commands, show_outcome
from .terminal import heading, progress_display, say, show_table

_DEMO = {"simulation": {"sources": 5000}}


def _solve(which_run: Callable[[Connection], int], workers: int | None, who: Who) -> None:
    with progress_display() as progress:
        description = run_here(which_run, Terminal(workers, progress, who))
    _conclude(description)


def _conclude(description: Description) -> None:
    show_outcome(description)
    raise_if_withheld(description)
    if description["reason"]:
        say(f"\n{description['reason']}")
    show_next_commands(description)


def run(arguments: Namespace) -> None:
    who = Who.here(arguments.reason)
    request = NewRun.of(
        arguments.delivery, who, arguments.name, arguments.config, arguments.previous, arguments.publish
    )
    if arguments.resume and not arguments.name:
        raise InputError("--resume needs --name, by which it finds the run.")
    if arguments.resume:
        with open_storage() as storage, storage.catalogue.connect() as db:
            begun = request.begun(db)
            if begun and begun.status in SOLVED:
                return _conclude(history.describe_run(db, begun, storage.reports))
        if begun:
            return _solve(lambda _: begun.id, arguments.workers, who)
    return _solve(request.create, arguments.workers, who)


def resume(arguments: Namespace) -> None:
    who = Who.here(arguments.reason)

    def the_same_run(db: Connection) -> int:
        record = runs.find_run(db, arguments.run, lock=True)
        runs.change_run(db, record.id, publishes=record.publishes and arguments.publish)
        return record.id

    if arguments.step is not None:
        redo = Redo(arguments.run, Step.named(arguments.step), who, arguments.name, arguments.config, arguments.publish)
        _solve(redo.create, arguments.workers, who)
    elif arguments.config or arguments.name:
        raise InputError("--config and --name need --from STEP: a run keeps its own settings and name.")
    else:
        _solve(the_same_run, arguments.workers, who)


def demo(arguments: Namespace) -> None:
    settings, threads = load_settings(_DEMO), worker_count(arguments.workers)
    with progress_display() as progress, compiling_beside(settings.weights, progress), open_storage() as storage:
        # One folder for every demo, so that each takes the place of the last as the published one.
        folder = storage.services.home.folder("demo") / version("agis")
        with ThreadPoolExecutor(1) as meanwhile:
            starting = meanwhile.submit(lambda: storage.services.prefect)
            if not (folder / "delivery").exists():
                (folder / "truth.parquet").unlink(missing_ok=True)
                write_simulation(folder, settings.simulation, settings, threads, progress)
            starting.result()
        request = NewRun.of(folder / "delivery", Who.here(), config=_DEMO)
        with storage.catalogue.begin() as db:
            views.mark_as_demo(db, folder / "delivery")
        description = run_here(request.create, Terminal(threads, progress))
        # A run knows no truth, so its report is made again here, with the true errors.
        report = storage.reports / str(description["id"])
        with sealing_report(storage.catalogue, description["id"], report):
            make_report(description["id"], report, Extras(truth=folder / "truth.parquet"), progress)
        description["report"] = report / HTML_NAME
        tell_prefect(storage, [description["id"]])
        table = Export.of(storage.catalogue, storage.store, description["id"], "sources").whole()
    show_outcome(description)
    _show_accuracy(accuracy(folder / "truth.parquet", {name: table[name].to_numpy() for name in table.column_names}))
    raise_if_withheld(description)
    show_next_commands(description)


def _show_accuracy(measured: Accuracy) -> None:
    heading("Accuracy against the simulated truth (robust scatter of single stars and quasars)")
    scatters = (">ra\nµas", ">dec\nµas", ">parallax\nµas", ">pmra\nµas/yr", ">pmdec\nµas/yr")
    rows = []
    for band in measured.bands:
        ratios = f"{band.over_photon_noise:.2f}", f"{band.over_stated_error:.2f}"
        rows.append((band.band, f"{band.n_sources:,}", *(f"{value:.1f}" for value in band.scatter_uas), *ratios))
    show_table(("", ">sources", *scatters, ">over photon\nnoise", ">over stated\nerror"), rows)
    orientation, spin = (", ".join(f"{1000 * value:+.0f}" for value in part) for part in measured.frame)
    say(f"\nParallax zero point {1000 * measured.parallax_zero_point_mas:+.1f} µas.")
    say(f"Frame orientation ({orientation}) µas and spin ({spin}) µas/yr, taken out of the table.")
