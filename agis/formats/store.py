"""A folder of immutable Arrow files, each named by the SHA-256 of its content."""

import hashlib
import os
import shutil
import tempfile
import uuid
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import numpy as np
import pyarrow as pa

from agis.errors import AgisError
from agis.formats.records import columns_of, records_of


@dataclass(frozen=True)
class ArrayStore:
    folder: Path

    def path_of(self, digest: str) -> Path:
        return self.folder / f"{digest}.arrow"

    def put(self, columns: Mapping[str, np.ndarray]) -> str:
        """Write columns of equal length, and return their name."""
        return self.put_table(pa.table({name: pa.array(np.ascontiguousarray(each)) for name, each in columns.items()}))

    def put_table(self, table: pa.Table) -> str:
        """A crash leaves no partial file under the name that this returns."""
        self.folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix="incoming-", dir=self.folder) as scratch:
            with (draft := Path(scratch) / "draft").open("w+b") as file:
                _write(table, file)
                file.seek(0)
                digest = hashlib.file_digest(file, "sha256").hexdigest()
                os.fsync(file.fileno())
            draft.replace(self.path_of(digest))
        return digest

    def get(self, digest: str) -> dict[str, np.ndarray]:
        """Return read-only, memory-mapped columns."""
        table = self.get_table(digest)
        return {name: table[name].to_numpy() for name in table.column_names}

    def get_table(self, digest: str) -> pa.Table:
        try:
            return pa.ipc.open_file(pa.memory_map(str(self.path_of(digest)))).read_all()
        except (FileNotFoundError, pa.ArrowInvalid) as error:
            raise AgisError(f"The stored file {self.path_of(digest)} is missing or damaged.") from error

    def sweep(self, keep: Collection[str], written_before_s: float) -> int:
        """Delete older files that are not to be kept, and the leavings of killed runs. Returns their bytes."""
        freed = 0
        for path in self.folder.glob("*"):
            if path.stem not in keep and path.stat().st_mtime < written_before_s:
                freed += sum(file.stat().st_size for file in (path, *path.rglob("*")) if file.is_file())
                (shutil.rmtree if path.is_dir() else os.remove)(path)
        return freed

    def put_records(self, records: np.ndarray) -> str:
        return self.put(columns_of(records))

    def get_records(self, digest: str, dtype: np.dtype) -> np.ndarray:
        return records_of(self.get(digest), dtype)


class ScratchStore(ArrayStore):
    """For files that last only as long as a step: they get any name, and do not wait for the disk."""

    def put_table(self, table: pa.Table) -> str:
        name = uuid.uuid4().hex
        with self.path_of(name).open("wb") as file:
            _write(table, file)
        return name


def _write(table: pa.Table, file: IO[bytes]) -> None:
    with pa.ipc.new_file(file, table.schema) as writer:
        writer.write_table(table)
    file.flush()
