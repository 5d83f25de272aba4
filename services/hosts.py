"""Telling this host from another that shares its home, as the nodes of a cluster do.

PostgreSQL's own guard looks only for a local process. So a second host would start a second server on the same
data, and committed rows would be lost without an error.
"""

import fcntl
import json
import socket
from contextlib import suppress
from pathlib import Path
from typing import IO, NamedTuple

from agis.errors import ServiceError
from agis.formats.durable import sync


class Host(NamedTuple):
    name: str
    process_space: str  # process numbers mean the same only where this is the same

    @classmethod
    def here(cls) -> "Host":
        space = ""
        with suppress(OSError):
            space += Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        with suppress(OSError):
            space += f" {Path('/proc/self/ns/pid').readlink()}"
        return cls(socket.gethostname(), space or socket.gethostname())

    @property
    def is_here(self) -> bool:
        return self.process_space == Host.here().process_space


def try_lock(file: IO[str], kind: int) -> bool:
    """Take a lock, `fcntl.LOCK_SH` or `LOCK_EX`, if that needs no wait, and say whether it was taken."""
    try:
        fcntl.flock(file, kind | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


def is_locked(path: Path) -> bool:
    """Say whether any process, on any host that shares its locks with this one, holds a file exclusively."""
    with suppress(FileNotFoundError), path.open() as file:
        return not try_lock(file, fcntl.LOCK_SH)
    return False


class Claim:
    """A file that names the host on which a server runs. `sign_of_life` is locked for as long as that server lives."""

    def __init__(self, path: Path, sign_of_life: Path) -> None:
        self._path, self._sign_of_life = path, sign_of_life

    def other_host(self) -> str | None:
        """Return the name of the host that has the claim, unless that is this one."""
        try:
            holder = Host(**json.loads(self._path.read_text()))
        except FileNotFoundError:
            return None
        except (ValueError, TypeError):
            return "of unknown name"
        # A free lock proves nothing of another host, as some file systems keep each host's locks apart.
        has_restarted = holder.name == Host.here().name and not is_locked(self._sign_of_life)
        return None if holder.is_here or has_restarted else holder.name

    def take(self) -> None:
        """Claim the server for this host, or raise `ServiceError`. Only one host can make the file, lock or not."""
        try:
            with self._path.open("x") as file:
                json.dump(Host.here()._asdict(), file)
        except FileExistsError:
            raise self.refusal() from None
        sync(self._path)

    def release(self) -> None:
        self._path.unlink(missing_ok=True)

    def require_no_life(self) -> None:
        if is_locked(self._sign_of_life):
            raise self.refusal()

    def refusal(self) -> ServiceError:
        """Return the error that says which host has the claim, and what can be done about it."""
        if is_locked(self._sign_of_life):
            remedy = "Its server is alive: work on that host, or run `agis stop` there."
        else:
            remedy = "Work on that host. Only if it is down for certain, `agis stop --take-over` frees the home."
        return ServiceError(
            f"The database in {self._path.parent} is in use on the host {self.other_host()}, and a second server would "
            f"damage it. {remedy} To share a catalogue between hosts, set AGIS_DATABASE_URL and PREFECT_API_URL."
        )
