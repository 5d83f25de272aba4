"""Which commands run where. The services find their processes and sockets through Linux's /proc."""

import sys
from argparse import Namespace

from agis.errors import ServiceError

_WITHOUT_SERVICES = ("fit", "orbits", "predict", "import", "simulate", "validate")
# Flags that make one of those use the catalogue.
_WITH_SERVICES = ("record", "calibration")


def require_linux(what: str) -> None:
    if sys.platform != "linux":
        raise ServiceError(
            f"{what} needs the services, which run on Linux or under Docker Compose. "
            f"On this system ({sys.platform}), {', '.join(_WITHOUT_SERVICES)} work on files."
        )


def check_platform(arguments: Namespace, command: str) -> None:
    if command not in _WITHOUT_SERVICES:
        require_linux(f"`agis {command}`")
    for flag in _WITH_SERVICES:
        if getattr(arguments, flag, None):
            require_linux(f"--{flag}")
