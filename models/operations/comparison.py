"""What differs between two runs: inputs, settings, code and results."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from sqlalchemy import Connection, Row, select

from agis.constants import MAS_PER_DEG
from agis.formats.store import ArrayStore
from agis.settings.file import differences
from agis.sky.coordinates import PARAMETERS, difference
from agis.solver.sources.solutions import ERRORS, FIVE_PARAMETERS

from ..integrity.soundness import file_damage, row_damage
from ..records.final_rows import FinalRows
from ..records.runs import FIT
from ..schema.bulk import fetch_columns
from ..schema.steps import SOLVED
from .history import describe_run


def compare_runs(db: Connection, store: ArrayStore, first: Row, second: Row) -> dict[str, Any]:
    """Return plain values. A change is a pair [first, second], and a difference is second minus first."""
    a, b = describe_run(db, first), describe_run(db, second)
    return {
        "runs": [{key: each[key] for key in ("id", "name", "status", "published")} for each in (a, b)],
        "damage": [
            f"Run {record.id}: {each.problem}"
            for record in {first.id: first, second.id: second}.values()
            for each in (*row_damage(db, record), *file_damage(db, store, record.id))
        ],
        "inputs": differences(*({file["path"]: file["sha256"] for file in each["inputs"]} for each in (a, b))),
        "settings": differences(a["settings"], b["settings"]),
        "versions": differences(a["versions"], b["versions"]),
        "steps": differences(_figures(a), _figures(b)),
        "results": _results(db, first, second) if first.status in SOLVED and second.status in SOLVED else None,
    }


def _figures(description: Mapping[str, Any]) -> dict[str, Any]:
    return {
        step["step"]: {name: value for name, value in (step["summary"] or {}).items() if not isinstance(value, list)}
        for step in description["steps"]
    }


def _rows(db: Connection, record: Row) -> dict[str, np.ndarray]:
    table = FinalRows.of(record).table
    offsets = ("ra_offset", "dec_offset") if record.kind == FIT else ()
    names = ("source_id", "astrometric_params_solved", *PARAMETERS, *ERRORS, *offsets)
    columns = fetch_columns(db, select(*table.c[names]).filter_by(run_id=record.id))
    # A fit without an origin has only offsets, which can be compared as if from α = δ = 0.
    for name in ("ra", "dec") if record.kind == FIT else ():
        columns[name] = np.where(np.isnan(columns[name]), columns[f"{name}_offset"] / MAS_PER_DEG, columns[name])
    return columns


def _results(db: Connection, first: Row, second: Row) -> dict[str, Any]:
    a, b = _rows(db, first), _rows(db, second)
    common, in_a, in_b = np.intersect1d(a["source_id"], b["source_id"], assume_unique=True, return_indices=True)
    solved_a, solved_b = a["astrometric_params_solved"][in_a], b["astrometric_params_solved"][in_b]
    full = (solved_a == FIVE_PARAMETERS) & (solved_b == FIVE_PARAMETERS)
    before = np.column_stack([a[name][in_a[full]] for name in PARAMETERS])
    after = np.column_stack([b[name][in_b[full]] for name in PARAMETERS])
    # Subtracting a run from itself must give zero, not rounding.
    change_mas = np.where((before == after).all(axis=1, keepdims=True), 0, difference(after, before))
    return {
        "in_both": len(common),
        "only_in_first": len(a["source_id"]) - len(common),
        "only_in_second": len(b["source_id"]) - len(common),
        "changed_kind_of_solution": int(np.sum(solved_a != solved_b)),
        "differences": {
            name: {
                "median_mas": float(np.median(change)),
                "rms_mas": float(np.sqrt(np.mean(change**2))),
                "largest_mas": float(np.abs(change).max()),
                "rms_over_error": float(np.sqrt(np.mean((change / a[error][in_a[full]]) ** 2))),
            }
            for name, error, change in zip(PARAMETERS, ERRORS, change_mas.T, strict=True)
            if len(change)
        },
    }


class Part(NamedTuple):
    """A section of a comparison, for a person to read. A heading that starts with ">" is of numbers."""

    title: str
    lines: Sequence[str] = ()
    headings: Sequence[str] = ()
    rows: Sequence[Sequence[str]] = ()


def as_parts(changes: Mapping[str, Any]) -> list[Part]:
    labels = ["", *(f"Run {each['id']}" for each in changes["runs"])]
    parts = [Part("Not as it was stored", changes["damage"])] if changes["damage"] else []
    titles = {"inputs": "Inputs", "settings": "Settings", "versions": "Code", "steps": "Figures of the steps"}
    for key, title in titles.items():
        rows = [(name, *map(_short, pair)) for name, pair in changes[key].items()]
        outcome = "different" if rows else "the same" + " as recorded" * bool(changes["damage"])
        parts.append(Part(f"{title}: {outcome}", (), labels, rows))
    if (results := changes["results"]) is None:
        return [*parts, Part("Catalogues: not both runs have one")]
    counts = (
        "{in_both:,} sources in both, {only_in_first:,} only in the first, {only_in_second:,} only in the second; "
        "{changed_kind_of_solution:,} changed between five parameters and two.".format(**results)
    )
    keys = ("median_mas", "rms_mas", "largest_mas")
    sizes = [
        (name, *(f"{1000 * each[key]:.3f}" for key in keys), f"{each['rms_over_error']:.4f}")
        for name, each in results["differences"].items()
    ]
    headings = ("Second − first, µas or µas/yr", ">Median", ">RMS", ">Largest", ">RMS over error")
    return [*parts, Part(f"Catalogues: {results['in_both']:,} sources in both", [counts], headings, sizes)]


def _short(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.6g}"
    is_hash = isinstance(value, str) and len(value) == 64 and value.isalnum()
    return "absent" if value is None else str(value)[: 12 if is_hash else None]
