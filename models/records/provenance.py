"""What a run records about the code that made it."""

import hashlib
import json
import platform
import subprocess
from collections.abc import Mapping
from functools import cache
from importlib import import_module, metadata
from pathlib import Path

import agis

_PACKAGES = ("numpy", "scipy", "numba", "llvmlite", "astropy", "pyerfa", "pyarrow", "pydantic")
_SERVICE_PACKAGES = ("prefect", "sqlalchemy", "psycopg", "alembic")
_VECTOR_FEATURES = ("avx2", "fma", "avx512f", "neon", "sve")
LABELS = {
    "agis": "the version of agis",
    "agis_source_sha256": "the hash of the code",
    "agis_git_commit": "the code's commit",
    "platform": "the system",
    "processor": "the processor",
}
_MAPPED_FOLDERS = ("cli", "flows", "migrations", "models", "services", "tasks")


@cache
def versions() -> dict[str, str]:
    found = {"agis": metadata.version("agis"), "agis_source_sha256": _source_digest()}
    if commit := _git_commit():
        found["agis_git_commit"] = commit
    found |= {"python": platform.python_version(), "platform": platform.platform(), "processor": _processor()}
    return found | {name: metadata.version(name) for name in (*_PACKAGES, *_SERVICE_PACKAGES)}


def _processor() -> str:
    """Name what decides the last bits: the processor that kernels are compiled for, and its vector instructions."""
    import numba
    from llvmlite import binding

    features = numba.config.CPU_FEATURES
    features = binding.get_host_cpu_features().flatten() if features is None else features
    present = [name for name in _VECTOR_FEATURES if f"+{name}" in features.split(",")]
    return " ".join([numba.config.CPU_NAME or binding.get_host_cpu_name(), *present])


def code_version(recorded: Mapping[str, str]) -> str:
    """Return the code in a run's `versions` as one line."""
    labels = {"agis": "agis", "agis_git_commit": "commit", "agis_source_sha256": "source"}
    return ", ".join(f"{label} {recorded[key]}" for key, label in labels.items() if key in recorded)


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
