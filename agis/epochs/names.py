"""The names that an input gives its sources, kept while it is read and put beside the results."""

import re
from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa

from agis.epochs.reading import Input
from agis.formats.columns import Columns
from agis.formats.matching.identifiers import names_in


class SourceNames:
    """Holds a name for every named source, in the order of the input."""

    def __init__(self) -> None:
        self._names: dict[int, str] = {}
        self._by_letters: dict[str, str] = {}

    def watching(self, inputs: Iterable[Input]) -> list[Input]:
        """Return the same inputs, whose names are noted as they are read."""

        def watched(own: Input) -> Input:
            return own._replace(batches=lambda: map(self._noted, own.batches()))

        return list(map(watched, inputs))

    def _noted(self, batch: Columns) -> Columns:
        if batch.has("name") and batch.has("source_id"):
            source_id, names = batch.integers("source_id"), names_in(batch)
            first = np.sort(np.unique(source_id, return_index=True)[1])
            for number, name in zip(source_id[first].tolist(), names.take(first).to_pylist(), strict=True):
                if name and self._names.setdefault(number, name) == name and number < 0:
                    # A sign is part of a name, as in BD+1 23 and BD-1 23.
                    other = self._by_letters.setdefault(re.sub(r"[\s_]|\.$", "", name.casefold()), name)
                    if other != name:
                        batch.account.warn(f"took {other!r} and {name!r} for two sources.")
        return batch

    def source_id_of(self, name: str) -> int | None:
        return next((number for number, own in self._names.items() if own == " ".join(name.split())), None)

    def beside(self, parts: Iterable[pa.Table]) -> Iterator[pa.Table]:
        """Add the column `name` after `source_id`, if any source has one."""
        for part in parts:
            if self._names:
                numbers, which = np.unique(part["source_id"].to_numpy(), return_inverse=True)
                part = part.add_column(
                    1, "name", pa.array(map(self._names.get, numbers.tolist()), pa.string()).take(which)
                )
            yield part

    def in_order(self, parts: Iterable[pa.Table]) -> Iterator[pa.Table]:
        """As `beside`. Where identifiers are hashes of names, their order means nothing, and the input's is kept."""
        if min(self._names, default=0) >= 0:
            yield from self.beside(parts)
            return
        whole, place = pa.concat_tables(self.beside(parts)), {number: n for n, number in enumerate(self._names)}
        yield whole.take(
            np.argsort([place.get(each, len(place)) for each in whole["source_id"].to_pylist()], kind="stable")
        )
