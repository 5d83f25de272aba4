"""What steps 1 and 4 say of a delivery of epoch astrometry."""

from collections.abc import Iterator
from typing import Any

from pydantic import BaseModel

from agis.kinds.epochs.corrections.findings import Findings
from agis.kinds.summaries import PrimarySolved, Sharded, ShownTable
from agis.solver.scrutiny.remedies import EffectColumns


class LostEffect(BaseModel):
    effect: str
    columns: list[str]


class EpochsIngested(Sharded):
    transits: int
    lost_effects: list[LostEffect]
    has_mu: bool

    def sentences(self) -> Iterator[str]:
        yield f"{self.observations:,} usable observations in {self.transits:,} transits of {self.sources:,} sources."
        for lost in self.lost_effects:
            yield f"`{lost.effect}` is lost, as there is no {', '.join(lost.columns)}."
        if not self.has_mu:
            yield "Without `mu` or `zeta`, every term across the CCD is lost."


class EpochsSolved(PrimarySolved):
    effect_columns = EffectColumns("nu_eff_used_in_astrometry", "g_mag", has_magnitude_bins=False)

    corrections: list[dict[str, Any]]
    tie: list[dict[str, Any]]
    knot_interval_s: float

    @property
    def findings(self) -> Findings:
        return Findings.of_figures(dict(self))

    def sentences(self) -> Iterator[str]:
        if self.instrument_parameters:
            yield f"{self.instrument_parameters:,} instrument parameters {self.ending}"
        yield self.findings.headline
        yield from super().sentences()

    def tables(self) -> list[ShownTable]:
        findings = self.findings
        caption = " ".join([findings.headline, *findings.sentences()])
        return [ShownTable("corrections", "Corrections", caption, findings.rows(), findings.sentences())]
