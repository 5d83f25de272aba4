"""The evidence on which step 7 publishes a run or withholds it."""

import numpy as np

from agis.solver.decisions import data_checks, gate
from agis.solver.decisions.frame_checks import bright_frame_check, frame_checks
from agis.solver.global_solution.quasars import Anchors

from ..models.operations import publication
from ..models.records import runs
from ..models.schema.steps import Stage, Step
from ..models.schema.summaries import CentroidsIngested, Iterated, PrimarySolved
from .support.context import Run


def checks_of(
    run: Run, solutions: np.ndarray, g_mag: np.ndarray, quasars: np.ndarray, anchors: Anchors
) -> list[gate.Check]:
    """`solutions` are the catalogue's SOLUTION records, and `quasars` the five-parameter ones that fixed its frame."""
    with run.catalogue.connect() as db:
        ingested, primary, regenerated = (
            runs.summary_of(db, run.id, step) for step in (Step.PREPROCESS, Step.PRIMARY, Step.REGENERATE)
        )
    assert isinstance(primary, PrimarySolved)
    settings, limits, holds_epochs = run.settings, run.settings.gate, run.mission.manifest.holds_epochs
    checks = [gate.convergence_check(Stage.PRIMARY, primary.convergence)]
    if isinstance(regenerated, Iterated):
        checks.append(gate.convergence_check(Stage.REGENERATED, regenerated.convergence))
    checks.append(gate.residual_check(primary.residual_scatter, limits))
    # Without quasars, epoch astrometry keeps the archive's frame, which the run does not answer for.
    if not (holds_epochs and len(quasars) < settings.quasars.min_quasars):
        checks += gate.quasar_checks(quasars, limits, settings.quasars.acceleration)
    if not limits.held_out_checks:
        return checks

    if isinstance(ingested, CentroidsIngested):
        checks += frame_checks(quasars, anchors, settings)
        if ingested.monitor_coverage is not None or not ingested.monitor_samples:
            checks.append(data_checks.monitor_check(ingested.monitor_coverage, limits))
    if primary.patterns:
        checks.append(bright_frame_check(primary.bright_frame, primary.drawn_bright_spin_mas_per_year, limits))
        checks.append(data_checks.missing_effect_check(primary.patterns, holds_epochs, limits))
        if not holds_epochs:
            checks.append(data_checks.held_out_stars_check(primary.held_out_stars, limits))
    checks.append(data_checks.outlier_check(primary.outlier_share, limits))
    checks.append(data_checks.five_parameter_check(solutions, g_mag, settings))
    checks.append(data_checks.lost_time_check(run.mission, limits))
    with run.catalogue.connect() as db:
        if earlier := publication.published_runs(db).get(run.record.delivery_path):
            checks.append(data_checks.change_check(solutions, publication.sample_of(db, earlier), earlier, limits))
    return checks
