"""A home that several hosts can see, and a catalogue that many threads or a dead host hold."""

import ctypes
import errno
import fcntl
import json
import os
import socket
import struct
from concurrent.futures import ThreadPoolExecutor

import pytest

from agis.models.schema import database
from agis.services.hosts import Host
from agis.services.postgres import Postgres

from ..commands import Agis, wait_for

OTHER = Host("node-17", "another boot")
SO_ATTACH_FILTER, BPF_RET = 26, 6


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    agis = Agis(tmp_path_factory.mktemp("shared") / "home")
    agis.sql("CREATE TABLE kept AS SELECT 17 AS number")
    return agis


def leave_claim(agis, host):
    (agis.home.root / "postgres" / "host.json").write_text(json.dumps(host._asdict()))


def test_a_home_that_another_host_holds_is_refused_until_it_is_taken_over(shared):
    leave_claim(shared, OTHER)
    with Postgres(shared.home).log.open("a") as log:
        fcntl.flock(log, fcntl.LOCK_EX)
        for command in (["runs"], ["stop", "--take-over"]):
            output = shared.here(*command, status=1)
            assert "the host node-17" in output and "Its server is alive" in output
    for command in ("runs", "stop"):
        output = shared.here(command, status=1)
        assert "the host node-17" in output and "--take-over" in output
    assert shared.processes() == []
    assert "no longer held by the host node-17" in shared.here("stop", "--take-over")
    assert shared.sql("SELECT number FROM kept") == [(17,)]


def test_a_host_that_has_restarted_needs_no_take_over(shared):
    leave_claim(shared, Host(socket.gethostname(), "an earlier boot"))
    assert shared.json("runs") == []


def test_a_service_on_another_host_is_not_signalled_here(shared):
    folder = shared.home.folder("serve")
    (folder / "serve.json").write_text(json.dumps({"pid": os.getpid(), "host": OTHER, "ui_url": None}))
    with (folder / "alive.lock").open("a") as alive:
        fcntl.flock(alive, fcntl.LOCK_EX)
        assert "running on the host node-17" in shared.here("stop", status=1)


def test_every_lock_is_one_that_nfs_grants(shared, monkeypatch):
    flock, asked = fcntl.flock, set()

    def as_on_nfs(file, kind):
        mode = fcntl.fcntl(file, fcntl.F_GETFL) & os.O_ACCMODE
        asked.add(kind & ~fcntl.LOCK_NB)
        if (kind & fcntl.LOCK_SH and mode == os.O_WRONLY) or (kind & fcntl.LOCK_EX and mode == os.O_RDONLY):
            raise OSError(errno.EBADF, "Bad file descriptor")
        flock(file, kind)

    monkeypatch.setattr(fcntl, "flock", as_on_nfs)
    assert shared.json("runs") == []
    assert {fcntl.LOCK_SH, fcntl.LOCK_EX} <= asked


def test_the_threads_of_64_workers_share_16_connections(shared):
    with shared.storage() as storage, ThreadPoolExecutor(128) as threads:

        def server_process(_):
            with storage.catalogue.connect() as db:
                return db.exec_driver_sql(
                    "SELECT count(*), pg_sleep(0.1) FROM pg_stat_activity WHERE datname = 'agis'"
                    " AND backend_type = 'client backend' AND xact_start IS NOT NULL"
                ).scalar()

        assert 8 < max(threads.map(server_process, range(128))) <= 16


def test_the_locks_of_a_host_that_falls_silent_are_freed(shared, monkeypatch):
    monkeypatch.setattr(database, "KEEPALIVE_S", 1)
    with shared.storage() as storage, storage.catalogue.connect() as silent, storage.catalogue.connect() as other:
        silent.exec_driver_sql("SELECT pg_advisory_xact_lock(17)")

        def is_free():
            return other.exec_driver_sql("SELECT pg_try_advisory_xact_lock(17)").scalar()

        # With this filter our end hears nothing, and it sends nothing, as if its host had lost power.
        drop_all = ctypes.create_string_buffer(struct.pack("HBBI", BPF_RET, 0, 0, 0))
        with socket.socket(fileno=os.dup(silent.connection.driver_connection.fileno())) as own_end:
            own_end.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 0)
            own_end.setsockopt(socket.SOL_SOCKET, SO_ATTACH_FILTER, struct.pack("HP", 1, ctypes.addressof(drop_all)))
            assert not is_free()
            assert wait_for(is_free, timeout_s=60, every_s=0.5)
        silent.invalidate()
