"""A folder of immutable Arrow files, each named by the SHA-256 of its content and checked whenever it is read."""

import hashlib
import os
import shutil
import tempfile
import uuid
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
from xxhash import xxh3_128_hexdigest

from agis.errors import DamageError
from agis.formats.durable import make_folder, put_in_place
from agis.formats.records import columns_of, records_of

# The XXH3 of each content whose SHA-256 this process has computed. It is ten times as fast, and checks later reads.
_QUICK_CHECKSUMS: dict[str, str] = {}
_CODECS = {name: pa.ipc.IpcWriteOptions(compression=name, use_threads=False) for name in ("lz4", "zstd")}
_SAMPLED_ROWS, _LEAST_SAVING = 500, 0.3


@dataclass(frozen=True)
class ArrayStore:
    folder: Path

    def path_of(self, digest: str) -> Path:
        return self.folder / f"{digest}.arrow"

    def put(self, columns: Mapping[str, np.ndarray]) -> str:
        """Write columns of equal length, and return their name."""
        return self.put_table(pa.table({name: pa.array(np.ascontiguousarray(each)) for name, each in columns.items()}))

    def put_table(self, table: pa.Table, may_compress: bool = False) -> str:
        """Write a table, and return its name once the file is safely on the disk."""
        make_folder(self.folder)
        with tempfile.TemporaryDirectory(prefix="incoming-", dir=self.folder) as scratch:
            content = _written(table, draft := Path(scratch) / "draft", may_compress)
            digest = hashlib.sha256(content).hexdigest()
            _QUICK_CHECKSUMS[digest] = xxh3_128_hexdigest(content)
            put_in_place(draft, self.path_of(digest))
        return digest

    def get(self, digest: str) -> dict[str, np.ndarray]:
        """Return read-only, memory-mapped columns."""
        table = self.get_table(digest)
        return {name: table[name].to_numpy() for name in table.column_names}

    def get_table(self, digest: str, only: Collection[str] | None = None) -> pa.Table:
        """Return a table, or `only` some columns. Raises `DamageError` unless every byte is as it was written."""
        content = self._checked(digest)
        if isinstance(content, str):
            raise self._damage(content)
        wanted = [place for place, name in enumerate(pa.ipc.open_file(content).schema.names) if name in (only or ())]
        options = pa.ipc.IpcReadOptions(included_fields=wanted, use_threads=False)
        return pa.ipc.open_file(content, options=options).read_all()

    def renew(self, digest: str) -> bool:
        """Say whether a file is intact, and if so make it as safe from `sweep` as one that was just written."""
        with suppress(FileNotFoundError):
            os.utime(self.path_of(digest))
        return self.problem_with(digest) is None

    def problem_with(self, digest: str) -> str | None:
        """Say what is wrong with a file, if anything."""
        content = self._checked(digest)
        return content if isinstance(content, str) else None

    def _checked(self, digest: str) -> pa.Buffer | str:
        try:
            content = _mapped(self.path_of(digest))
        except FileNotFoundError:
            return f"The stored file {self.path_of(digest)} is missing."
        return content if self._is_intact(digest, content) else f"The stored file {self.path_of(digest)} is damaged."

    def _is_intact(self, digest: str, content: pa.Buffer) -> bool:
        quick = xxh3_128_hexdigest(content)
        if digest not in _QUICK_CHECKSUMS and hashlib.sha256(content).hexdigest() == digest:
            _QUICK_CHECKSUMS[digest] = quick
        return _QUICK_CHECKSUMS.get(digest) == quick

    def _damage(self, problem: str) -> Exception:
        remedy = "`agis verify RUN --repair` makes it again from the delivery; without that, restore a backup."
        return DamageError(f"{problem} {remedy}")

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
    """For files that last only as long as a step: they are named by their XXH3, and do not wait for the disk."""

    def put_table(self, table: pa.Table, may_compress: bool = False) -> str:
        draft = self.path_of(uuid.uuid4().hex)
        name = xxh3_128_hexdigest(_written(table, draft, may_compress))
        draft.replace(self.path_of(name))
        return name

    def _is_intact(self, digest: str, content: pa.Buffer) -> bool:
        return xxh3_128_hexdigest(content) == digest

    def _damage(self, problem: str) -> Exception:
        # Not a `DamageError`, as another attempt at the step writes the file again.
        return OSError(problem)


def as_stream(table: pa.Table, options: pa.ipc.IpcWriteOptions | None) -> pa.Buffer:
    with pa.ipc.new_stream(stream := pa.BufferOutputStream(), table.schema, options=options) as writer:
        writer.write_table(table)
    return stream.getvalue()


def compression_for(table: pa.Table, codec: str) -> pa.ipc.IpcWriteOptions | None:
    """Return the codec if a sample shrinks much. Noisy numbers barely do, and are faster to read as they are."""
    sample = table[:_SAMPLED_ROWS]
    saving = 1 - as_stream(sample, _CODECS["lz4"]).size / as_stream(sample, None).size
    return _CODECS[codec] if saving > _LEAST_SAVING else None


def _written(table: pa.Table, path: Path, may_compress: bool) -> pa.Buffer:
    options = compression_for(table, "zstd") if may_compress else None
    with path.open("wb") as file, pa.ipc.new_file(file, table.schema, options=options) as writer:
        writer.write_table(table)
    return _mapped(path)


def _mapped(path: Path) -> pa.Buffer:
    with pa.memory_map(str(path)) as file:
        return file.read_buffer()
