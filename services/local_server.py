"""A server on loopback that commands share: the first starts it, and the last to leave stops it.

Users hold a shared file lock, which the system releases however they end. A server whose users
were all killed is adopted by the next command, or ended by `agis stop`.
"""

import fcntl
import json
import signal
import socket
import subprocess
import time
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import IO, Any, ClassVar, NamedTuple

import psutil

from agis.errors import ServiceError

from .home import Home, write_privately

LOOPBACK = "127.0.0.1"
_START_TIMEOUT_S = 180
_STOP_TIMEOUT_S = 60
_POLL_S = 0.05


class Running(NamedTuple):
    process: psutil.Process
    port: int


def is_alive(process: psutil.Process) -> bool:
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


def free_port(preferred: int = 0) -> int:
    with socket.socket() as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            probe.bind((LOOPBACK, preferred))
        except OSError:
            probe.bind((LOOPBACK, 0))
        return probe.getsockname()[1]


class LocalServer(ABC):
    name: ClassVar[str]
    title: ClassVar[str]
    stop_signal: ClassVar[signal.Signals]

    def __init__(self, home: Home) -> None:
        self.home = home
        self.folder = home.folder(self.name)
        self.log = self.folder / "server.log"
        self._record = self.folder / "server.json"
        self._child: subprocess.Popen | None = None
        self.port = 0

    @abstractmethod
    def launch_arguments(self) -> dict[str, Any]:
        """Prepare what the server needs, and return the arguments of `Popen`; they must name the port."""

    @abstractmethod
    def is_ready(self) -> bool: ...

    def clean_up(self) -> None:  # noqa: B027
        """Remove what `launch_arguments` made for one run of the server."""

    @contextmanager
    def in_use(self) -> Iterator[None]:
        """Keep the server up for the length of the block."""
        with (self.folder / "users.lock").open("a") as users:
            try:
                with self._in_control():
                    fcntl.flock(users, fcntl.LOCK_SH)
                    self._ensure_running()
                yield
            finally:
                with self._in_control():
                    fcntl.flock(users, fcntl.LOCK_UN)
                    if _is_unused(users):
                        self._stop()

    def revive(self) -> None:
        """Start the server again if it has died under its users."""
        with self._in_control():
            self._ensure_running()

    def stop(self, force: bool) -> bool:
        """Stop the server, and say whether it was running."""
        with self._in_control(), (self.folder / "users.lock").open("a") as users:
            if not (force or _is_unused(users)):
                raise ServiceError(
                    f"{self.title} is in use by another agis command. `agis stop --force` stops it anyway."
                )
            return self._stop()

    @contextmanager
    def _in_control(self) -> Iterator[None]:
        with (self.folder / "control.lock").open("a") as control:
            fcntl.flock(control, fcntl.LOCK_EX)
            yield

    def _recorded(self) -> dict[str, int]:
        return json.loads(self._record.read_text()) if self._record.exists() else {}

    def running(self) -> Running | None:
        record = self._recorded()
        with suppress(KeyError, psutil.Error):
            process = psutil.Process(record["pid"])
            # After a reboot the number may belong to a stranger, who will not have our port on its command line.
            if is_alive(process) and f"--port={record['port']}" in " ".join(process.cmdline()):
                return Running(process, record["port"])
        return None

    def _ensure_running(self) -> None:
        process, self.port = self.running() or self._launch()
        deadline = time.monotonic() + _START_TIMEOUT_S
        while not self.is_ready():
            if not is_alive(process) or time.monotonic() > deadline:
                last_lines = "\n".join(self.log.read_text(errors="replace").splitlines()[-8:])
                raise ServiceError(f"{self.title} did not start. Its log, {self.log}, ends:\n{last_lines}")
            time.sleep(_POLL_S)

    def _launch(self) -> Running:
        self._stop()
        # The same port as last time, if it is free, so that other users of a revived server find it.
        self.port = free_port(self._recorded().get("port", 0))
        arguments = self.launch_arguments()
        if self.log.exists():
            self.log.replace(self.log.with_suffix(".previous.log"))
        with self.log.open("ab") as log:
            # A session of its own keeps Ctrl-C from ending the server before its users have finished.
            self._child = subprocess.Popen(
                **arguments, stdin=subprocess.DEVNULL, stdout=log, stderr=log, start_new_session=True
            )
        write_privately(self._record, json.dumps({"pid": self._child.pid, "port": self.port}))
        return Running(psutil.Process(self._child.pid), self.port)

    def _stop(self) -> bool:
        running = self.running()
        if running:
            with suppress(psutil.NoSuchProcess):
                running.process.send_signal(self.stop_signal)
                deadline = time.monotonic() + _STOP_TIMEOUT_S
                while is_alive(running.process):
                    if time.monotonic() > deadline:
                        running.process.kill()
                    time.sleep(_POLL_S)
        if self._child:
            self._child.poll()
        self.clean_up()
        return running is not None


def _is_unused(users: IO[str]) -> bool:
    try:
        fcntl.flock(users, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    fcntl.flock(users, fcntl.LOCK_UN)
    return True
