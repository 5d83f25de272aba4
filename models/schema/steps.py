"""The names under which the catalogue files a run's work."""

from enum import StrEnum

from agis.errors import InputError


class Step(StrEnum):
    """The seven steps of Lindegren et al. 2018, Sect. 4.2, in order."""

    PREPROCESS = "preprocess"
    PRELIMINARY = "preliminary"
    SELECT = "select"
    PRIMARY = "primary"
    SECONDARY = "secondary"
    REGENERATE = "regenerate"
    POSTPROCESS = "postprocess"

    @classmethod
    def named(cls, text: str) -> "Step":
        """Return the step with this name or number."""
        for step in cls:
            if text.lower() in (step, str(step.number)):
                return step
        raise InputError(f"There is no step {text!r}; give 1 to 7, or one of {', '.join(cls)}.")

    @property
    def number(self) -> int:
        return list(Step).index(self) + 1

    @property
    def heading(self) -> str:
        return f"{self.number} {_HEADINGS[self.number - 1]}"


_HEADINGS = (
    "Pre-processing",
    "Preliminary secondary solutions",
    "Selection of primaries",
    "Primary solution",
    "Final secondary solutions",
    "Regeneration of attitude and calibration",
    "Post-processing",
)


class FitStep(StrEnum):
    """The steps of a recorded fit of epoch astrometry."""

    INGEST = "ingest"
    FIT = "fit"

    @property
    def number(self) -> int:
        return list(FitStep).index(self) + 1

    @property
    def heading(self) -> str:
        return f"{self.number} {('Sorting by source', 'Source solutions')[self.number - 1]}"


AnyStep = Step | FitStep
STEPS: dict[str, AnyStep] = {str(step): step for kind in (Step, FitStep) for step in kind}
REPORT_TASK = "Validation report"


class Stage(StrEnum):
    """Which solution a stored result belongs to."""

    INITIAL = "initial"  # sources, by the nominal instrument; only earlier releases stored these
    PROVISIONAL = "provisional"  # the instrument that step 2 uses
    PRELIMINARY = "preliminary"  # sources, from step 2
    PRIMARY = "primary"  # the instrument, from step 4
    FINAL = "final"  # sources, from step 5
    REGENERATED = "regenerated"  # the instrument in the excluded intervals, from step 6
    CATALOGUED = "catalogued"  # the rows of the catalogue, from step 7

    @property
    def step(self) -> Step:
        later = {Stage.PRIMARY: Step.PRIMARY, Stage.FINAL: Step.SECONDARY, Stage.REGENERATED: Step.REGENERATE}
        return (later | {Stage.CATALOGUED: Step.POSTPROCESS}).get(self, Step.PRELIMINARY)


class Status(StrEnum):
    """Of a run, or of one attempt at a step."""

    QUEUED = "queued"
    RUNNING = "running"
    COMPLETED = "completed"
    WITHHELD = "withheld"  # it has a catalogue, which failed the publication gate
    FAILED = "failed"
    INTERRUPTED = "interrupted"
    CRASHED = "crashed"
    PRUNED = "pruned"


ACTIVE = (Status.QUEUED, Status.RUNNING)
SOLVED = (Status.COMPLETED, Status.WITHHELD)
RESUMABLE = (Status.FAILED, Status.INTERRUPTED, Status.CRASHED)
