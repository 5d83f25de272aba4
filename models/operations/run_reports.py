"""What the validation report needs to know of a run, loaded from the catalogue as each section asks for it."""

from dataclasses import asdict
from functools import cached_property, partial

import numpy as np
from sqlalchemy import ColumnElement, Engine, select

from agis.formats.columns import Columns
from agis.formats.store import ArrayStore
from agis.instrument.mission import InstrumentSolution, Mission
from agis.kinds.summaries import Catalogued, PrimarySolved
from agis.parallel.workers import Workers
from agis.solver.gathering import ShardLoader
from agis.validation.catalogue import COLUMNS, Catalogue
from agis.validation.report import Subject, Whole
from agis.validation.section import Section
from agis.validation.sections import instrument as sections
from agis.validation.sections.evidence import errors_section, gate_section, search_section
from agis.validation.sections.residuals import post_fit_residuals, residual_section
from agis.validation.sections.split_field import HALVES, split_field_section

from ..integrity.soundness import require_sound
from ..records import inputs, instrument, runs, sources
from ..records.final_rows import FinalRows
from ..schema.bulk import copy_out, fetch_columns
from ..schema.steps import SOLVED, Stage, Status, Step
from ..schema.tables import catalogue_source, global_parameter
from .covariance import has_draws, load_draws

_MOST_SHARDS = 16
# A report holds its rows in memory, which a run must not need for the whole sky.
SOURCES_IN_OWN_REPORT = 200_000


def subject_of_run(
    catalogue: Engine,
    store: ArrayStore,
    run_id: int,
    workers: Workers,
    most_sources: int | None = None,
    is_checked: bool = False,
) -> Subject:
    """With more than `most_sources`, the subject is a random sample of that size, and all the quasars.

    The run's rows are first held against their seals, unless the caller has just written or checked them.
    """
    run = _StoredRun(catalogue, store, run_id, workers)
    more = {
        "residuals": run.residuals,
        "split_field": run.split_field,
        "convergence": run.convergence,
        "calibration": lambda: sections.calibration_section(run.mission, run.solution),
    }
    with catalogue.connect() as db:
        record, digests = runs.find_run(db, run_id), inputs.stored_tables(db, run_id)
        if not is_checked:
            require_sound(db, record)
        title = f"run {run_id}, {record.name}"
        if record.kind == runs.FIT:
            return Subject(
                title, Catalogue.of(Columns(f"Run {run_id}", copy_out(db, FinalRows.of(record).query)), placed=False)
            )
        primary, last = (runs.summary_of(db, run_id, step) for step in (Step.PRIMARY, Step.POSTPROCESS))
        draws = run.draws if has_draws(db, run_id) else None
    assert isinstance(primary, PrimarySolved)
    assert isinstance(last, Catalogued)
    is_sample = most_sources is not None and last.sources > most_sources
    rows = run.rows(run_id, *([catalogue_source.c.random_index < most_sources] if is_sample else []))
    quasars = run.rows(run_id, catalogue_source.c.frame_rotator_object_type != 0) if is_sample else None
    more["gate"], more["search"] = (
        partial(gate_section, last.checks),
        lambda: search_section(primary.patterns, primary.missing_effect, run.mission),
    )
    more |= runs.kind_of_run(record).sections(run.mission, run.solution, primary, run.global_errors_mas())
    more["errors"] = lambda: errors_section(primary.error_model, run.mission, rows)
    vlbi, agn = (
        Catalogue(table) if len((table := store.get(digests[name]))["ra"]) else None for name in ("vlbi", "agn")
    )
    return Subject(
        title,
        rows,
        vlbi,
        agn,
        draws=draws,
        more=more,
        whole=Whole(last.sources, quasars) if quasars is not None else None,
    )


class _StoredRun:
    def __init__(self, catalogue: Engine, store: ArrayStore, run_id: int, workers: Workers) -> None:
        self._connect, self._store, self._id, self._workers = catalogue.connect, store, run_id, workers

    @cached_property
    def mission(self) -> Mission:
        with self._connect() as db:
            return inputs.load_mission(db, self._store, self._id)

    @cached_property
    def solution(self) -> InstrumentSolution:
        mission = self.mission  # which takes a connection of its own
        with self._connect() as db:
            return instrument.load_instrument(db, self._id, Stage.PRIMARY, mission)

    def rows(self, run_id: int, *conditions: ColumnElement) -> Catalogue:
        columns = [column for column in catalogue_source.c if column.name in COLUMNS]
        with self._connect() as db:
            query = select(*columns).filter_by(run_id=run_id).where(*conditions).order_by(catalogue_source.c.source_id)
            return Catalogue.of(Columns(f"Run {run_id}", copy_out(db, query)))

    def draws(self, source_ids: np.ndarray) -> np.ndarray:
        with self._connect() as db:
            return load_draws(db, self._store, self._id, source_ids).shared_mas

    def residuals(self) -> Section:
        with self._connect() as db:
            sky = inputs.load_sky(db, self._store, self._id)
            items = [
                (
                    sky.loader(shard, sources.load_sources(db, self._id, shard)),
                    sources.load_solutions(db, self._id, Stage.FINAL, shard),
                )
                for shard in range(0, len(sky.shards), -(-len(sky.shards) // _MOST_SHARDS))
            ]
        parts = list(self._workers.fetch(_residuals, items, self.mission, self.solution))
        return residual_section(parts, self.mission, np.concatenate([solutions for _, solutions in items]))

    def split_field(self) -> Section:
        with self._connect() as db:
            halves = {name: runs.latest_with_strips(db, self._id, strips) for name, strips in HALVES.items()}
            solved = {name: each for name, each in halves.items() if each and each.status in SOLVED}
            for each in solved.values():
                require_sound(db, each)
        section = split_field_section({name: self.rows(each.id) for name, each in solved.items()})
        failed = (each for each in solved.values() if each.status == Status.WITHHELD)
        section.warnings += [f"Run {each.name} failed the publication gate. {each.reason}" for each in failed]
        return section

    def convergence(self) -> Section:
        with self._connect() as db:
            passes = {
                str(stage): instrument.load_passes(db, self._id, stage) for stage in (Stage.PROVISIONAL, Stage.PRIMARY)
            }
        return sections.convergence_section({stage: list(map(asdict, own)) for stage, own in passes.items()})

    def global_errors_mas(self) -> np.ndarray:
        query = select(global_parameter.c.error).filter_by(run_id=self._id, stage=Stage.PRIMARY)
        with self._connect() as db:
            return fetch_columns(db, query.order_by(global_parameter.c.parameter))["error"]


def _residuals(item: tuple[ShardLoader, np.ndarray], mission: Mission, solution: InstrumentSolution) -> np.ndarray:
    loader, solutions = item
    return post_fit_residuals(loader.load(mission), solutions, mission, solution)
