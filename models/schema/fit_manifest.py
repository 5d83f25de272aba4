"""What a recorded fit stores in place of a delivery's manifest."""

from pathlib import Path

from agis.epochs.fit import Model
from agis.settings.values import Options


class FitManifest(Options):
    name: str
    files: tuple[Path, ...]
    sources: Path | None
    model: Model
    reference_epoch: float
