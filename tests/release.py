"""Earlier releases, taken from the git history."""

import io
import shutil
import subprocess
import tarfile
from pathlib import Path

ROOT = Path(__file__).parent.parent
RELEASE, LAST_RELEASE = "d146bfb", "93789aa"
MAPPED = ("cli", "flows", "tasks", "models", "migrations", "services")


def has_release(commit=RELEASE):
    return bool(shutil.which("git")) and not subprocess.run(["git", "cat-file", "-e", commit], cwd=ROOT).returncode


def released_package(commit=RELEASE):
    """Return a folder that holds a release as its wheel would. It stays, and with it the compiled kernels."""
    folder = ROOT / "build" / commit
    for parts, target in ((("agis",), folder), (MAPPED, folder / "agis")):
        archive = subprocess.run(["git", "archive", commit, *parts], cwd=ROOT, capture_output=True, check=True)
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as tar:
            tar.extractall(target, filter="data")
    return folder
