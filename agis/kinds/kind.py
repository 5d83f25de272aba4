"""What the seven steps need of a kind of delivery. Its mission reads its shards and gives its equations."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from agis.delivery.folder import Delivery
from agis.delivery.sorting import Sorting
from agis.formats.store import ArrayStore
from agis.instrument.basic_angle import BasicAngleCorrector
from agis.instrument.manifest import Manifest
from agis.instrument.mission import InstrumentSolution, Mission
from agis.kinds.summaries import PrimarySolved, Sharded
from agis.settings.file import Settings
from agis.solver.decisions.gate import Check
from agis.solver.gathering import StoredShard
from agis.solver.global_solution.quasars import Anchors
from agis.solver.primary import PrimarySolver, PrimaryState
from agis.solver.problem import Divide, PrimaryProblem
from agis.solver.surveying import NoiseFound
from agis.validation.section import Section

CORRECTIONS, EPOCHS = "corrections", "epochs"


class Correctors(NamedTuple):
    """What step 1 found of the basic angle and the attitude. The catalogue keeps it in tables, for people to query."""

    basic_angle: BasicAngleCorrector
    clanks: np.ndarray
    hits: np.ndarray


class Ingested(NamedTuple):
    """What step 1 made of a delivery: its shards, the names of its other files in the store, and its figures."""

    shards: list[StoredShard]
    stored: dict[str, str]
    summary: Sharded
    correctors: Correctors | None = None


def totals_of(shards: Sequence[StoredShard]) -> dict[str, Any]:
    """Return the fields of a `Sharded`."""
    sources, observations = sum(each.n_sources for each in shards), sum(each.n_observations for each in shards)
    return {"sources": sources, "observations": observations, "shards": len(shards)}


class Kept(NamedTuple):
    """What is left of `Ingested` once step 1 is done."""

    manifest: Manifest
    store: ArrayStore
    stored: Mapping[str, str]
    correctors: Correctors | None


class Posed(NamedTuple):
    """A primary solution that is ready for its passes, and any figures that step 4 is to add to its summary."""

    solver: PrimarySolver
    state: PrimaryState
    figures: Mapping[str, Any] = {}


class Earlier(NamedTuple):
    """The run that another is told to start from. Both have the same kind of delivery."""

    run_id: int
    kept: Kept
    mission: Mission
    solution: InstrumentSolution
    settings: Settings


class Start(NamedTuple):
    """The instrument from which step 2 starts, and where it is from, in words."""

    solution: InstrumentSolution
    origin: str = "a provisional solution"
    found: NoiseFound | None = None  # given if the solution is good enough as it is


class Judged(NamedTuple):
    """What a kind's own checks can look at. `quasars` are the SOLUTION records that fixed the frame."""

    ingested: Any
    solved: Any
    quasars: np.ndarray
    anchors: Anchors


class DeliveryKind(ABC):
    """One kind of delivery. What is not abstract suits a kind that solves its whole instrument."""

    holds: str  # in words
    delivery: type[Delivery]
    # The summaries of steps 1 and 4.
    ingested: type[Sharded] = Sharded
    solved: type[PrimarySolved] = PrimarySolved
    # The name of a Prefect task for `posed`, if that is real work.
    posing: str | None = None
    # For `agis export`.
    own_tables: tuple[str, ...] = ()
    unused_calibration_columns: tuple[str, ...] = ("factor_term", "column_class")
    # Whether the quasars also fix the zero point of the parallaxes.
    ties_parallax = False

    def settings(self, given: Settings) -> Settings:
        """Return the settings with this kind's defaults wherever no value was given."""
        return given

    @abstractmethod
    def ingest(self, sorting: Sorting, settings: Settings, divide: Divide) -> Ingested:
        """Do step 1: check the observations, and store them and whatever else `mission` needs."""

    @abstractmethod
    def mission(self, kept: Kept, settings: Settings) -> Mission:
        """Rebuild the mission from what step 1 kept, as yet without the noise that step 2 finds."""

    def warm_start(self, earlier: Earlier, kept: Kept, mission: Mission, settings: Settings) -> Start:
        return Start(mission.nominal_solution(), f"a provisional solution, as {self.holds} is always judged afresh")

    def posed(self, problem: PrimaryProblem, on_progress: Callable[[str], None]) -> Posed:
        """Choose the priors of a primary solution, and how its frame is fixed."""
        return Posed(*problem.solver())

    def solved_figures(self, solved: Posed) -> dict[str, Any]:
        """Return the fields of the summary of step 4 that differ between kinds."""
        return {"instrument_parameters": solved.solver.mission.n_parameters}

    def checks(self, judged: Judged, settings: Settings) -> list[Check]:
        """Return the gate's checks beyond those that every kind has."""
        return []

    def sections(
        self, mission: Mission, solution: InstrumentSolution, solved: Any, global_error_mas: np.ndarray
    ) -> dict[str, Callable[[], Section]]:
        """Return the makers of the report's sections beyond those that every kind has."""
        return {}
