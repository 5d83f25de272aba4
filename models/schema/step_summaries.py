"""Which summary each step stores."""

from collections.abc import Mapping
from typing import Any

from pydantic import TypeAdapter

from agis.kinds import summaries
from agis.kinds.registry import kind_of_format

from .steps import AnyStep, FitStep, Step

_OF_STEP: dict[AnyStep, Any] = {
    Step.PRELIMINARY: summaries.PreliminarySolved,
    Step.SELECT: summaries.Selected,
    Step.SECONDARY: summaries.SourcesSolved,
    Step.REGENERATE: summaries.Regenerated | summaries.Skipped,
    Step.POSTPROCESS: summaries.Catalogued,
    FitStep.INGEST: summaries.Sharded,
    FitStep.FIT: summaries.SourcesFitted,
}


def summary_from(step: AnyStep, stored: Mapping[str, Any], manifest: Mapping[str, Any]) -> summaries.Summary:
    """Read a step's stored summary. That of step 1 or 4 depends on the kind of delivery in the run's `manifest`."""
    if step in _OF_STEP:
        return TypeAdapter(_OF_STEP[step]).validate_python(stored)
    kind = kind_of_format(manifest["format"])
    return (kind.ingested if step == Step.PREPROCESS else kind.solved).model_validate(stored)
