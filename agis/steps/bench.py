"""What a step works with, besides the products of earlier steps."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

from agis.formats.store import ArrayStore
from agis.instrument.mission import Mission
from agis.kinds.kind import DeliveryKind
from agis.parallel.workers import Result, Workers
from agis.settings.file import Settings
from agis.solver.gathering import Gatherer, StoredSky
from agis.solver.global_solution.passes import Convergence, OnIteration, PassReport, until_converged
from agis.solver.problem import Divide

State = TypeVar("State", bound=tuple)
RunPass = Callable[[State, int, OnIteration], tuple[State, PassReport]]


@dataclass(frozen=True)
class Bench:
    """This one keeps no record. That of a run also shows its progress, and stores a checkpoint after each pass."""

    kind: DeliveryKind
    settings: Settings
    sky: StoredSky
    mission: Mission
    workers: Workers
    divide: Divide
    scratch: ArrayStore  # for copies that last as long as the step

    @property
    def gatherer(self) -> Gatherer:
        return Gatherer(self.sky, self.mission, self.workers, self.scratch)

    def tell(self, doing: str) -> None:
        """Say what the step is doing now."""

    def as_task(self, name: str, work: Callable[[], Result]) -> Result:
        """Do a part of the step that is worth a record of its own."""
        return work()

    def iterate(self, run_pass: RunPass[State], start: State) -> tuple[State, Convergence]:
        """Make passes until the stopping rule is met or they run out, and return the last state and how they ended."""
        state, reports = until_converged(
            lambda state, number: run_pass(state, number, lambda *_: None), start, self.settings.solver.max_passes
        )
        return state, Convergence.of(reports)
