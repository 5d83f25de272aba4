"""AGIS_HOME: the folder that holds all state."""

import os
import secrets
from dataclasses import dataclass
from pathlib import Path

import platformdirs

from agis.errors import ServiceError
from agis.formats.durable import make_folder, put_in_place


@dataclass(frozen=True)
class Home:
    root: Path

    @classmethod
    def from_environment(cls) -> "Home":
        return cls(Path(os.environ.get("AGIS_HOME") or platformdirs.user_data_dir("agis")).expanduser().resolve())

    def folder(self, name: str) -> Path:
        """Return a folder that only this user can enter, making it if need be."""
        path = self.root / name
        try:
            make_folder(path, mode=0o700)
        except OSError as error:
            raise ServiceError(
                f"Cannot create {path}: {error.strerror}. Set AGIS_HOME to a writable folder."
            ) from error
        return path

    def secret(self, service: str) -> str:
        """Return a service's password, making one on first use. The caller holds the service's lock."""
        path = self.folder(service) / "password"
        if not path.exists():
            write_privately(path, secrets.token_hex(24))
        return path.read_text().strip()


def write_privately(path: Path, text: str) -> None:
    """Replace a file, whole or not at all, by one that only this user can read."""
    draft = path.with_name(f"{path.name}.new")
    with open(draft, "w", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
        file.write(text)
    put_in_place(draft, path)
