"""Which summary each step stores."""

from collections.abc import Mapping
from typing import Any

from pydantic import TypeAdapter

from agis.kinds.registry import kind_of_format
from agis.kinds.summaries import (
    Catalogued,
    PreliminarySolved,
    Regenerated,
    Selected,
    Sharded,
    Skipped,
    SourcesFitted,
    SourcesSolved,
    Summary,
)

from .steps import AnyStep, FitStep, Step

_OF_STEP: dict[AnyStep, Any] = {
    Step.PRELIMINARY: PreliminarySolved,
    Step.SELECT: Selected,
    Step.SECONDARY: SourcesSolved,
    Step.REGENERATE: Regenerated | Skipped,
    Step.POSTPROCESS: Catalogued,
    FitStep.INGEST: Sharded,
    FitStep.FIT: SourcesFitted,
}


def summary_from(step: AnyStep, stored: Mapping[str, Any], manifest: Mapping[str, Any]) -> Summary:
    """`manifest` is the run's. Steps 1 and 4 have a summary for each kind of delivery."""
    if step in _OF_STEP:
        return TypeAdapter(_OF_STEP[step]).validate_python(stored)
    kind = kind_of_format(manifest["format"])
    return (kind.ingested if step == Step.PREPROCESS else kind.solved).model_validate(stored)
