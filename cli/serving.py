"""`agis serve`, `agis schedule`, `agis webhook`, `agis status`, `agis metrics` and `agis stop`."""

import json
import subprocess
import sys
import time
from argparse import Namespace
from contextlib import suppress
from datetime import UTC, datetime

from agis.errors import InputError, ServiceError

from ..services.connections import local_servers
from ..services.health import Probe, probe_all
from ..services.home import Home
from ..services.local_server import wait_until_ended
from ..services.postgres import Postgres
from ..services.prefect_server import Listening
from ..services.standing import is_standing, standing_service
from .terminal import say, show_table

_STOP_TIMEOUT_S = 240


def serve(arguments: Namespace) -> None:
    listening = Listening(arguments.host, arguments.port)
    listening.check()
    if arguments.metrics_port is not None and not 0 < arguments.metrics_port < 65536:
        raise InputError(f"--metrics-port must be from 1 to 65535, not {arguments.metrics_port}.")
    if arguments.detach:
        _announce(_detached(arguments), "`agis stop` ends it.")
        return
    from ..flows import service

    say("Starting PostgreSQL, Prefect and a worker ...")
    with suppress(KeyboardInterrupt):
        service.serve(
            listening,
            on_ready=lambda ui_url: _announce(ui_url, "Ctrl-C or `agis stop` ends it."),
            on_trouble=lambda trouble: say(f"{datetime.now(UTC):%Y-%m-%d %H:%M:%S} {trouble}"),
            metrics=arguments.metrics_port and service.MetricsAddress(arguments.metrics_host, arguments.metrics_port),
        )
    say("Stopped.")


def _announce(ui_url: str, how_to_stop: str) -> None:
    say(f"The Prefect UI is at {ui_url}", "bold")
    say(f"The worker is waiting for runs and schedules. {how_to_stop}")


def _detached(arguments: Namespace) -> str:
    """Start the service in the background, and return the UI's address once it is up."""
    home = Home.from_environment()
    given = {name: getattr(arguments, name) for name in ("host", "port", "metrics_host", "metrics_port")}
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in given.items() if value]
    command = [sys.executable, "-m", "agis", "serve", *flags]
    with (home.folder("serve") / "serve.log").open("a+") as log:
        start = log.tell()
        child = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log, start_new_session=True)
        while child.poll() is None:
            standing = standing_service(home)
            if standing and standing.process.pid == child.pid and standing.ui_url:
                return standing.ui_url
            time.sleep(0.2)
        log.seek(start)
        raise ServiceError(log.read().rpartition("agis: ")[2].strip())


def status(arguments: Namespace) -> None:
    home = Home.from_environment()
    standing, probes = standing_service(home), probe_all(home)
    ui_url, unwell = standing and standing.ui_url, [each for each in probes if not each.ok]
    if arguments.json:
        services = {each.name: {"ok": each.ok, "detail": each.detail} for each in probes}
        print(json.dumps({"ok": not unwell, "home": str(home.root), "ui_url": ui_url, "services": services}, indent=2))
    elif ui_url:
        say("\n".join([*map(_in_words, probes), f"The Prefect UI is at {ui_url}"]))
    if unwell:
        raise ServiceError(" ".join(map(_in_words, unwell)))


def _in_words(probe: Probe) -> str:
    titles = {"postgres": "PostgreSQL", "prefect": "The Prefect server", "dask": "The Dask scheduler"}
    return f"{titles.get(probe.name, f'The {probe.name}')} is {probe.detail}."


def metrics(arguments: Namespace) -> None:
    from prometheus_client import generate_latest

    from ..flows.service import Metrics
    from ..flows.storage import open_storage

    with open_storage() as storage:
        sys.stdout.write(generate_latest(Metrics(storage).registry()).decode())


def stop(arguments: Namespace) -> None:
    home = Home.from_environment()
    if home.root.exists() and (host := (postgres := Postgres(home)).claim.other_host()):
        if not arguments.take_over:
            raise postgres.claim.refusal()
        postgres.take_over()
        say(f"The home is no longer held by the host {host}.")
        return
    running = [server for server in local_servers(home) if server.running()] if home.root.exists() else []
    if standing := standing_service(home):
        standing.process.terminate()
        wait_until_ended(standing.process, _STOP_TIMEOUT_S)
        say("The service has stopped.")
    elif not running:
        say("Nothing was running.")
    for server in running:
        server.stop_if_unused()
        in_use = "is in use by another agis command, and will stop with it"
        say(f"{server.title} {in_use if server.running() else 'has stopped'}.")


def schedule(arguments: Namespace) -> None:
    from agis.settings.file import load_settings

    from ..flows.prefect_client import connected, import_prefect

    if (arguments.inbox is None) != arguments.list:
        raise InputError("Give an INBOX with --cron or --remove, or else --list alone.")
    inbox, config = (path and path.resolve() for path in (arguments.inbox, arguments.config))
    home = Home.from_environment()
    import_prefect(home)
    from ..flows import deployments
    from ..flows.inbox import watch_inbox
    from ..flows.storage import open_storage
    from ..flows.ui.mirror import mirror
    from ..flows.ui.schedules import changing_schedules
    from ..models.operations.inbox import forget_ticks
    from ..models.records.audit import Who
    from ..services.cron import cron_schedule

    if arguments.cron is not None:
        if not inbox.is_dir():
            raise InputError(f"{inbox}: there is no such folder.")
        if not 0 <= arguments.settle < float("inf"):
            raise InputError(f"--settle must be zero or more seconds, not {arguments.settle}.")
        if not 0 < arguments.stalled < float("inf"):
            raise InputError(f"--stalled must be more than zero seconds, not {arguments.stalled}.")
        cron_schedule(arguments.cron)
        load_settings(config)
    who = Who.here(arguments.reason)
    with open_storage() as storage, connected(storage.services) as client:
        with changing_schedules(client, storage.catalogue, who):
            if arguments.remove:
                deployments.remove_schedule(client, inbox)
            elif arguments.cron is not None:
                waits_s = arguments.settle, arguments.stalled
                deployments.add_schedule(client, watch_inbox, inbox, arguments.cron, config, *waits_s)
        if arguments.remove:
            with storage.catalogue.begin() as db:
                forget_ticks(db, str(inbox))
        mirror(client, storage)
        listed = deployments.schedules(client)

    if arguments.json:
        print(json.dumps([each._asdict() for each in listed], indent=2))
    elif not listed:
        say("There is no schedule.")
    else:
        rows = ((each.inbox, each.cron, each.config or "defaults") for each in listed)
        show_table(("Inbox", "Cron (UTC)", "Settings"), rows)
        say("")
        for each in listed:
            times = ", ".join(moment[:16].replace("T", " ") for moment in each.next_times)
            coming = f"ticks next at {times} UTC" if times else "never ticks"
            say(f"{each.inbox} {coming if each.active else 'is paused'}.")
        if not is_standing(home):
            say("\nSchedules tick only while `agis serve` is running.")


def webhook(arguments: Namespace) -> None:
    from ..flows import alerting
    from ..flows.prefect_client import connected
    from ..flows.storage import open_storage

    if not arguments.remove:
        alerting.check_webhook(arguments.url)
    with open_storage() as storage, connected(storage.services) as client:
        alerting.set_webhook(client, storage.catalogue, arguments.url)
    told = "will be told of each run that fails, crashes or is withheld, and of ticks that fail"
    say(f"The webhook {'is removed' if arguments.remove else told}.")
