"""The manifest of a release, and checking a release's files against it."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from agis.formats.checksums import file_sha256

MANIFEST, SUMS = "manifest.json", "SHA256SUMS"
_FORMAT = 1


def _names_in(folder: Path) -> list[str]:
    return sorted(path.relative_to(folder).as_posix() for path in folder.rglob("*") if not path.is_dir())


def _sums(folder: Path, files: Mapping[str, Mapping[str, Any]]) -> bytes:
    """Return the listing that `sha256sum --check` reads. It covers the manifest too."""
    hashes = {name: each["sha256"] for name, each in files.items()} | {MANIFEST: file_sha256(folder / MANIFEST)}
    return "".join(f"{sha256}  {name}\n" for name, sha256 in hashes.items()).encode()


def write_manifest(folder: Path, facts: Mapping[str, Any]) -> dict[str, Any]:
    """List every file in a folder with its size and hash, beside some facts, and return the manifest."""
    files = {
        name: {"bytes": (folder / name).stat().st_size, "sha256": file_sha256(folder / name)}
        for name in _names_in(folder)
    }
    manifest = {"format": _FORMAT, **facts, "files": files}
    # A summary may hold NaN, which JSON does not have.
    plain = json.loads(json.dumps(manifest), parse_constant=lambda _: None)
    (folder / MANIFEST).write_text(json.dumps(plain, indent=1), encoding="ascii")
    (folder / SUMS).write_bytes(_sums(folder, files))
    return manifest


def is_release(folder: Path) -> bool:
    return any((folder / name).exists() for name in (MANIFEST, SUMS, "hats.properties"))


def check_release(folder: Path) -> tuple[dict[str, Any], list[str]]:
    """Return a release's manifest, or nothing if that cannot be read, and what is wrong with its files."""
    try:
        manifest = json.loads((folder / MANIFEST).read_bytes())
        hashes, sums = (
            {name: each["sha256"] for name, each in manifest["files"].items()},
            _sums(folder, manifest["files"]),
        )
    except (OSError, ValueError, LookupError, TypeError, AttributeError):
        return {}, [f"{MANIFEST} is missing or damaged."]
    present = set(_names_in(folder)) - {MANIFEST, SUMS}
    problems = [f"{name} is missing." for name in hashes if name not in present]
    problems += [f"{name} is not part of the release." for name in sorted(present - hashes.keys())]
    readable = (name for name in hashes if name in present)
    problems += [
        f"{name} has been damaged or altered." for name in readable if file_sha256(folder / name) != hashes[name]
    ]
    if not ((folder / SUMS).is_file() and (folder / SUMS).read_bytes() == sums):
        problems.append(f"{SUMS} and {MANIFEST} do not agree.")
    return manifest, problems
