"""What a recorded fit stores in place of a delivery's manifest."""

from pathlib import Path

from agis.epochs.single_star import Model
from agis.orbits.columns import OrbitModel
from agis.settings.values import Options


class FitManifest(Options):
    name: str  # the command: "fit" or "orbits"
    files: tuple[Path, ...]
    sources: Path | None
    model: Model | OrbitModel
    reference_epoch: float
