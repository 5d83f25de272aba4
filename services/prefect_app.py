"""Prefect's server with the runs' reports, closed to other local users when it has no password.

Whoever can reach Prefect's API can have the worker run code as its owner, and so read the catalogue's
password. Linux tells who owns the other end of a loopback connection, so no login is needed.
"""

import gc
import os
import socket
from collections.abc import Awaitable, Callable, MutableMapping
from pathlib import Path
from typing import Any

from .home import Home
from .report_pages import add_report_pages

Scope = MutableMapping[str, Any]
App = Callable[..., Awaitable[None]]

_SOCKET_TABLES = (Path("/proc/net/tcp"), Path("/proc/net/tcp6"))
_ESTABLISHED = "01"


def create_app() -> App:
    # Modules and routes last as long as the process, and searching them for garbage takes a third of the start.
    gc.disable()
    from prefect.server.api import server

    app = server.create_app()
    add_report_pages(app, Home.from_environment().root / "reports")
    gc.freeze()
    gc.enable()
    return app if os.environ.get("PREFECT_SERVER_API_AUTH_STRING") or not _can_tell_users() else only_for_owner(app)


def connection_owners(client_port: int, server_port: int) -> set[int]:
    """Return the user ids of the open connections from one local port to another."""
    ends = f":{client_port:04X}", f":{server_port:04X}"
    rows = (line.split() for table in _SOCKET_TABLES if table.exists() for line in table.read_text().splitlines()[1:])
    return {int(row[7]) for row in rows if (row[1][-5:], row[2][-5:]) == ends and row[3] == _ESTABLISHED}


def _can_tell_users() -> bool:
    with socket.create_server(("127.0.0.1", 0)) as server, socket.create_connection(server.getsockname()) as client:
        return connection_owners(client.getsockname()[1], server.getsockname()[1]) == {os.geteuid()}


def only_for_owner(app: App) -> App:
    from starlette.responses import PlainTextResponse

    async def guarded(scope: Scope, receive: Any, send: Any) -> None:
        if scope["type"] != "lifespan":
            owners = connection_owners(scope["client"][1], scope["server"][1])
            if not (owners and owners <= {0, os.geteuid()}):
                refusal = "This server is for the user who started it. To share it, give it a password."
                return await PlainTextResponse(refusal, 403)(scope, receive, send)
        return await app(scope, receive, send)

    return guarded
