"""A background process that commands share: the first starts it, and the last to leave stops it.

Users hold a shared file lock, which the system releases however they end. A process whose users
were all killed is adopted by the next command, or ended by `agis stop`.
"""

import fcntl
import json
import signal
import socket
import subprocess
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import IO, Any, ClassVar

import psutil

from agis.errors import ServiceError

from .home import Home, write_privately
from .hosts import try_lock

LOOPBACK = "127.0.0.1"
_START_TIMEOUT_S = 180
_STOP_TIMEOUT_S = 60
_POLL_S = 0.05


def is_alive(process: psutil.Process) -> bool:
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


def wait_until_ended(process: psutil.Process, timeout_s: float = _STOP_TIMEOUT_S) -> None:
    """Wait for a process that has been asked to end, and kill it if it takes too long."""
    deadline = time.monotonic() + timeout_s
    while is_alive(process):
        if time.monotonic() > deadline:
            with suppress(psutil.NoSuchProcess):
                process.kill()
        time.sleep(_POLL_S)


def free_port(preferred: int = 0, host: str = LOOPBACK) -> int:
    with socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET) as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            probe.bind((host, preferred))
        except OSError:
            probe.bind((host, 0))
        return probe.getsockname()[1]


class LocalServer(ABC):
    name: ClassVar[str]
    title: ClassVar[str]
    stop_signal: ClassVar[signal.Signals] = signal.SIGTERM

    def __init__(self, home: Home) -> None:
        self.home = home
        self.folder = home.folder(self.name)
        self.log = self.folder / "server.log"
        self._record = self.folder / "server.json"
        self._child: subprocess.Popen | None = None
        # How to reach the process: the last one's, until `launch_arguments` changes it for a new one.
        self.address: dict[str, Any] = {}

    @abstractmethod
    def launch_arguments(self, is_revival: bool) -> dict[str, Any]:
        """Settle `address`, and return the arguments of `Popen`; the last of `args` must single the process out.

        A revival must keep the address, as the users of the process that died still hold it.
        """

    @abstractmethod
    def is_ready(self) -> bool: ...

    def clean_up(self) -> None:  # noqa: B027
        """Remove what `launch_arguments` made for one life of the process."""

    def ask_to_end(self, process: psutil.Process) -> None:
        process.send_signal(self.stop_signal)

    @contextmanager
    def in_use(self, meanwhile: Callable[[], object] = lambda: None) -> Iterator[None]:
        """Keep the process up for the length of the block. If it must be started, `meanwhile` fills the wait."""
        with self._users_lock() as users:
            try:
                with self._in_control():
                    is_revival = not _is_unused(users)
                    fcntl.flock(users, fcntl.LOCK_SH)
                    self._ensure_running(is_revival, meanwhile)
                yield
            finally:
                fcntl.flock(users, fcntl.LOCK_UN)
                self.stop_if_unused()

    def revive(self) -> None:
        """Start the process again if it has died under its users."""
        if not self.running():
            with self._in_control():
                self._ensure_running(is_revival=bool(self.address))

    def stop_if_unused(self) -> None:
        with self._in_control(), self._users_lock() as users:
            if _is_unused(users):
                if process := self.running():
                    with suppress(psutil.NoSuchProcess):
                        self.ask_to_end(process)
                    wait_until_ended(process)
                self._forget()

    def running(self) -> psutil.Process | None:
        record = self._recorded()
        with suppress(KeyError, psutil.Error):
            process = psutil.Process(record["pid"])
            # The number may be a stranger's after a reboot, or that of the home this one was copied from.
            if record["folder"] == str(self.folder) and is_alive(process) and record["mark"] in process.cmdline():
                return process
        return None

    def is_ready_as_recorded(self) -> bool:
        """Ask a process that another command started whether it answers."""
        self.address = self._recorded().get("address", {})
        return self.is_ready()

    def _users_lock(self) -> IO[str]:
        # NFS grants a shared lock only to a reader, and an exclusive one only to a writer.
        return (self.folder / "users.lock").open("a+")

    @contextmanager
    def _in_control(self) -> Iterator[None]:
        with (self.folder / "control.lock").open("a") as control:
            fcntl.flock(control, fcntl.LOCK_EX)
            yield

    def _recorded(self) -> dict[str, Any]:
        return json.loads(self._record.read_text()) if self._record.exists() else {}

    def _forget(self) -> None:
        if self._child:
            self._child.poll()
        self.clean_up()

    def _ensure_running(self, is_revival: bool, meanwhile: Callable[[], object] = lambda: None) -> None:
        self.address = self._recorded().get("address", {})
        deadline = time.monotonic() + _START_TIMEOUT_S
        # One that was found running may have been on its way out, so a launch of our own is still tried.
        for find in (self.running, lambda: self._launch(is_revival and bool(self.address))):
            if (process := find()) and self._child:
                meanwhile()
            while process and is_alive(process) and time.monotonic() < deadline:
                if self.is_ready():
                    return
                time.sleep(_POLL_S)
            if process and is_alive(process):
                break
        last_lines = "\n".join(self.log.read_text(errors="replace").splitlines()[-8:])
        raise ServiceError(f"{self.title} did not start. Its log, {self.log}, ends:\n{last_lines}")

    def _launch(self, is_revival: bool) -> psutil.Process:
        self._forget()
        arguments = self.launch_arguments(is_revival)
        if self.log.exists():
            self.log.replace(self.log.with_suffix(".previous.log"))
        with self.log.open("ab") as log:
            # The process inherits the lock with the file, which shows other hosts that it is alive.
            fcntl.flock(log, fcntl.LOCK_EX)
            # A session of its own keeps Ctrl-C from ending it before its users have finished.
            self._child = subprocess.Popen(
                **arguments, stdin=subprocess.DEVNULL, stdout=log, stderr=log, start_new_session=True
            )
        record = {"pid": self._child.pid, "mark": arguments["args"][-1], "folder": str(self.folder)}
        write_privately(self._record, json.dumps(record | {"address": self.address}))
        return psutil.Process(self._child.pid)


def _is_unused(users: IO[str]) -> bool:
    if not try_lock(users, fcntl.LOCK_EX):
        return False
    fcntl.flock(users, fcntl.LOCK_UN)
    return True
