"""What a run will need of disk and memory, judged from the sizes of its files before any observation is read."""

import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from agis.errors import InputError
from agis.formats.kinds import format_of

# As measured on simulated deliveries. Parquet and packed files shrink less in the store than plain ones do.
_STORED_OF_PACKED, _STORED_OF_PLAIN = 0.9, 0.2
_CATALOGUE_BYTES_PER_SOURCE = 1900
# Over the size of the primaries' observations in the store.
_GATHERED, _EQUATIONS = 1.8, 1.6
# If most sources are primaries, only a sample of them is copied.
_SAMPLED_SHARE = 0.3
_LEAST_MEMORY_BYTES = 1.8 * 2**30
# A disk is refused only if it would be too small even for an estimate that is too high by this factor.
_DOUBT = 1.25


def _stored_bytes(files: Sequence[Path]) -> float:
    def share(path: Path) -> float:
        return _STORED_OF_PACKED if format_of(path) == "parquet" or path.suffix.lower() == ".gz" else _STORED_OF_PLAIN

    return sum(share(path) * path.stat().st_size for path in files)


class Needs(NamedTuple):
    store_bytes: float  # with temporary files
    catalogue_bytes: float
    memory_bytes: float

    @classmethod
    def of(
        cls, files: Sequence[Path], new_files: Sequence[Path], n_sources: int, n_primaries: int, budget_bytes: float
    ) -> "Needs":
        """`new_files` are those of the observations that are not yet stored. The budget is that of the equations."""
        of_primaries = _stored_bytes(files) * min(n_primaries / max(n_sources, 1), 1)
        in_memory = min(_EQUATIONS * of_primaries, budget_bytes)
        copied = of_primaries if 2 * n_primaries < n_sources else _SAMPLED_SHARE * of_primaries
        store_bytes = _stored_bytes(new_files) + _GATHERED * copied + _EQUATIONS * of_primaries - in_memory
        return cls(store_bytes, _CATALOGUE_BYTES_PER_SOURCE * n_sources, _LEAST_MEMORY_BYTES + in_memory)

    def __str__(self) -> str:
        return (
            f"about {_amount(self.store_bytes)} of disk in the store, {_amount(self.catalogue_bytes)} in the "
            f"catalogue, and {_amount(self.memory_bytes)} of memory"
        )

    def require_room(self, store_folder: Path, holds_catalogue: bool) -> None:
        free_bytes = shutil.disk_usage(store_folder).free
        if _DOUBT * free_bytes < self.store_bytes + holds_catalogue * self.catalogue_bytes:
            raise InputError(
                f"This run needs {self}, but the disk of {store_folder} has {_amount(free_bytes)} free. Make room "
                "with `agis prune` and resume the run, or set AGIS_HOME to a larger disk."
            )


def _amount(n_bytes: float) -> str:
    return f"{n_bytes / 1e9:,.1f} GB" if n_bytes >= 1e9 else f"{n_bytes / 1e6:,.0f} MB"
