"""Holding a delivery against what a run recorded of it: its manifest, and the hash of each file."""

import hashlib
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from agis.delivery.folder import MANIFEST_NAME, Delivery, InputFile, hashed_file
from agis.instrument.manifest import Manifest

_MOST_NAMED = 3


class Changes(NamedTuple):
    """The names of the files that differ from a record."""

    changed: list[str]
    missing: list[str]
    added: list[str]

    def __bool__(self) -> bool:
        return any(self)

    def __str__(self) -> str:
        parts = zip(self, ("has changed", "is missing", "is new"), strict=True)
        told = [f"{name} {state}" for names, state in parts for name in names]
        more = f", and {len(told) - _MOST_NAMED:,} more files differ" * (len(told) > _MOST_NAMED)
        return ", ".join(told[:_MOST_NAMED]) + more


class Record(NamedTuple):
    manifest: Manifest
    files: Sequence[InputFile]

    def changes(self, manifest: Manifest, files: Iterable[InputFile]) -> Changes:
        """Compare a delivery as it is now. The manifest counts by its values, so a comment in it changes nothing."""
        before, now = ({each.path: each for each in own if each.path != MANIFEST_NAME} for own in (self.files, files))
        changed = [MANIFEST_NAME] * (manifest != self.manifest)
        changed += [name for name in before if name in now and now[name] != before[name]]
        return Changes(changed, sorted(before.keys() - now), sorted(now.keys() - before))

    def plain_changes(self, delivery: Delivery) -> Changes:
        """Return the changes that show without reading a file, by its name or size."""
        hashes = {each.path: each.sha256 for each in self.files}
        sizes = {delivery.name_of(path): path.stat().st_size for path in delivery.files}
        files = (InputFile(name, hashes.get(name, ""), size) for name, size in sizes.items())
        return self.changes(delivery.manifest, files)

    def delivery_in(self, folder: Path, of_kind: type[Delivery]) -> Delivery:
        """Return the recorded delivery, without whatever the folder has gained since. No file is opened."""
        paths = sorted(Path(each.path) for each in self.files if each.path != MANIFEST_NAME)
        singles = {path.name.lower().partition(".")[0]: folder / path for path in paths if len(path.parts) == 1}
        observations = [folder / path for path in paths if len(path.parts) > 1]
        observations += [singles.pop("observations")] if "observations" in singles else []
        return of_kind(folder, self.manifest, singles, observations)

    def shares_observations_with(self, delivery: Delivery) -> bool:
        """Say whether a delivery has, under the same name, at least one of the recorded files of observations."""
        recorded = {each.path: each for each in self.files}
        return any(
            (own := recorded.get(delivery.name_of(path)))
            and own.bytes == path.stat().st_size
            and own == delivery.hashed(path)
            for path in delivery.observation_files
        )


def changes_on_disk(folder: Path, files: Sequence[InputFile]) -> Changes:
    """Read the recorded files in a folder, and return those that are changed or missing."""
    present = [each for each in files if (folder / each.path).is_file()]
    changed = [each.path for each in present if hashed_file(folder / each.path, each.path) != each]
    return Changes(changed, sorted({each.path for each in files} - {each.path for each in present}), [])


def listing_sha256(files: Iterable[InputFile]) -> str:
    """Return one hash for all of a run's inputs: that of their listing by `sha256sum`, in the order of their names."""
    listing = "".join(f"{each.sha256}  {each.path}\n" for each in sorted(files))
    return hashlib.sha256(listing.encode(errors="surrogateescape")).hexdigest()
