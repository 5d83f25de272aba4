"""`agis stop`."""

from argparse import Namespace

from ..services.connections import stop_services
from ..services.home import Home
from .terminal import say


def stop(arguments: Namespace) -> None:
    stopped = stop_services(Home.from_environment(), arguments.force)
    say("\n".join(f"{title} has stopped." for title in stopped) or "Nothing was running.")
