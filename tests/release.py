"""The last release, taken from the git history."""

import io
import shutil
import subprocess
import tarfile
from pathlib import Path

ROOT = Path(__file__).parent.parent
RELEASE = "d146bfb"
MAPPED = ("cli", "flows", "tasks", "models", "migrations", "services")


def has_release():
    return bool(shutil.which("git")) and not subprocess.run(["git", "cat-file", "-e", RELEASE], cwd=ROOT).returncode


def released_package():
    """Return a folder that holds the release as its wheel would. It stays, and with it the compiled kernels."""
    folder = ROOT / "build" / RELEASE
    for parts, target in ((("agis",), folder), (MAPPED, folder / "agis")):
        archive = subprocess.run(["git", "archive", RELEASE, *parts], cwd=ROOT, capture_output=True, check=True)
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as tar:
            tar.extractall(target, filter="data")
    return folder
