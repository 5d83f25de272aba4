"""What a run on epoch astrometry found, as plain values to store and as sentences for people."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from agis.kinds.epochs.corrections.significance import LARGEST_SIGMA
from agis.kinds.epochs.corrections.verdicts import Outcome, Verdict
from agis.solver.global_solution.tie import Offset, Tie

# For each field of a Tie: its name in words, its unit, and what could determine it.
_PROPERTIES = {
    "zero_point_mas": ("parallax zero point", "µas", "quasars"),
    "orientation_mas": ("frame's orientation", "µas", "radio sources"),
    "spin_mas_per_year": ("frame's spin", "µas/yr", "quasars"),
}
_S_PER_HOUR = 3600


class Findings(NamedTuple):
    verdicts: Sequence[Verdict]
    tie: Tie
    knot_interval_s: float  # the usual one

    def as_figures(self) -> dict[str, Any]:
        return {
            "corrections": [verdict._asdict() for verdict in self.verdicts],
            "tie": [
                {"of": name} | {key: values.tolist() for key, values in offset._asdict().items()}
                for name, offset in self.tie._asdict().items()
            ],
            "knot_interval_s": self.knot_interval_s,
        }

    @classmethod
    def of_figures(cls, figures: Mapping[str, Any]) -> "Findings":
        offsets = {each["of"]: Offset(*(np.array(each[key]) for key in Offset._fields)) for each in figures["tie"]}
        return cls([Verdict(**each) for each in figures["corrections"]], Tie(**offsets), figures["knot_interval_s"])

    def with_outcome(self, outcome: Outcome) -> list[Verdict]:
        return [verdict for verdict in self.verdicts if verdict.outcome == outcome]

    @property
    def headline(self) -> str:
        kept = [f"{each.effect} ({_uas(each.size_mas)} µas)" for each in self.with_outcome(Outcome.KEPT)]
        moved = [_PROPERTIES[name][0] for name, offset in self.tie._asdict().items() if offset.is_taken_out]
        if not (kept or moved):
            return "Nothing found: no correction is kept, and the frame and the zero point stay the archive's."
        return (f"Kept: {', '.join(kept)}." if kept else "No correction is kept.") + (
            f" The quasars moved the {' and the '.join(moved)}." if moved else ""
        )

    def sentences(self) -> list[str]:
        """Say what the table of effects does not: about the frame, and what these data could not determine."""
        sentences = [_tie_sentence(*_PROPERTIES[name], offset) for name, offset in self.tie._asdict().items()]
        if undetermined := [each.effect for each in self.with_outcome(Outcome.UNDETERMINED)]:
            sentences.append(
                f"These data could not determine {', '.join(undetermined)}: an error of half the noise of a "
                "transit could be there unseen."
            )
        sentences.append(
            f"They cannot show changes of the attitude within {_duration(self.knot_interval_s)}, one knot interval."
        )
        sentences += [
            f"`{each.effect}` is lost, as the data have no {each.missing_columns}."
            for each in self.with_outcome(Outcome.LOST)
        ]
        return sentences

    def table(self) -> pa.Table:
        texts = ("effect", "outcome", "missing_columns")
        schema = pa.schema({name: pa.string() if name in texts else pa.float64() for name in Verdict._fields})
        return pa.Table.from_pylist([each._asdict() for each in self.verdicts], schema)

    def rows(self) -> list[dict[str, str]]:
        return [
            {
                "Effect": each.effect,
                "Outcome": each.outcome,
                "Size, µas": _uas(each.size_mas),
                "Held-out σ": _sigma(each.significance),
                "Detectable from, µas": _uas(each.limit_mas),
            }
            for each in self.verdicts
        ]


def _uas(mas: float | None) -> str:
    return "" if mas is None else f"{1000 * mas:,.1f}"


def _sigma(significance: float | None) -> str:
    if significance is None:
        return ""
    return f"{significance:.1f}" if significance < LARGEST_SIGMA else f"> {LARGEST_SIGMA:.0f}"


def _duration(seconds: float) -> str:
    if seconds < 2 * _S_PER_HOUR:
        return f"{seconds:.0f} s" if seconds < 120 else f"{seconds / 60:.0f} min"
    return f"{seconds / _S_PER_HOUR:.0f} hours" if seconds < 48 * _S_PER_HOUR else f"{seconds / 86_400:.0f} days"


def _tie_sentence(what: str, unit: str, witnesses: str, offset: Offset) -> str:
    if not len(offset.value):
        why = f"{offset.quasars:,} {witnesses} cannot determine it" if offset.quasars else f"there are no {witnesses}"
        return f"The {what} stays the archive's, as {why}."
    sign = -1 if offset.is_taken_out else 1
    cells = ", ".join(
        f"{1000 * sign * value:+.1f} ± {1000 * error:.1f}" for value, error in zip(*offset[:2], strict=True)
    )
    amount = f"({cells}) {unit}" if len(offset.value) > 1 else f"{cells} {unit}"
    amount += " east and north in this patch" * (len(offset.value) == 2)
    if offset.is_taken_out:
        return f"The {what} moved by {amount}, as {offset.quasars:,} {witnesses} determine."
    evidence = f"{offset.quasars:,} {witnesses} put its error at {amount}"
    return f"The {what} stays the archive's: {evidence}, which may be chance."
