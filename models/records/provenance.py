"""What a run records about the code that made it."""

import hashlib
import json
import platform
import subprocess
from functools import cache
from importlib import import_module, metadata
from pathlib import Path

import agis

_PACKAGES = ("numpy", "scipy", "numba", "llvmlite", "astropy", "pyerfa", "pyarrow", "pydantic")
_SERVICE_PACKAGES = ("prefect", "sqlalchemy", "psycopg", "alembic")
_MAPPED_FOLDERS = ("cli", "flows", "migrations", "models", "services", "tasks")


@cache
def versions() -> dict[str, str]:
    found = {"agis": metadata.version("agis"), "agis_source_sha256": _source_digest()}
    if commit := _git_commit():
        found["agis_git_commit"] = commit
    found |= {"python": platform.python_version(), "platform": platform.platform()}
    return found | {name: metadata.version(name) for name in (*_PACKAGES, *_SERVICE_PACKAGES)}


def _source_digest() -> str:
    """Hash the package's source, to the same value for a checkout and for the wheel built from it."""
    files: dict[Path, Path] = {}
    for part in ("", *_MAPPED_FOLDERS):
        (folder,) = map(Path, import_module(f"agis.{part}".rstrip(".")).__path__)
        files |= {Path(part) / path.relative_to(folder): path for path in folder.rglob("*.py")}
    digest = hashlib.sha256()
    for name, path in sorted(files.items()):
        digest.update(f"{name}\0".encode() + path.read_bytes())
    return digest.hexdigest()


def _git_commit() -> str | None:
    """Return the commit of a checkout, or the one that pip installed from."""
    checkout = Path(agis.__file__).parent.parent
    if (checkout / ".git").exists():
        try:
            describe = ["git", "describe", "--always", "--dirty", "--abbrev=40", "--exclude=*"]
            return subprocess.run(describe, cwd=checkout, capture_output=True, text=True).stdout.strip()
        except OSError:
            return None
    origin = json.loads(metadata.distribution("agis").read_text("direct_url.json") or "{}")
    return origin.get("vcs_info", {}).get("commit_id")
