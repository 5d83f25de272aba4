"""The commands that look after runs and the service."""

from pathlib import Path

from .common import RUN, Commands, add_config, add_json, command


def add_history(commands: Commands) -> None:
    add_json(command(commands, "runs", "history:list_runs", "list the runs"))

    show = command(commands, "show", "history:show", "show a run's steps, attempts, settings, inputs and versions")
    show.add_argument("run", metavar="RUN", help=RUN)
    show.add_argument("--plot", type=Path, metavar="FILE", help="write the convergence plot, as .png")
    add_json(show)

    compare = command(commands, "compare", "history:compare", "show what differs between two runs")
    compare.add_argument("first", metavar="RUN", help=RUN)
    compare.add_argument("second", metavar="RUN", help="the run to set against it")
    add_json(compare)

    publish = command(commands, "publish", "catalogue:publish", "make an earlier run the published one")
    publish.add_argument("run", metavar="RUN", help=RUN)
    publish.add_argument("--force", action="store_true", help="even if it failed the publication gate")

    prune = command(commands, "prune", "catalogue:prune", "delete the data of old runs, and keep their history")
    prune.add_argument("runs", nargs="*", metavar="RUN", help=RUN)
    prune.add_argument("--keep", type=int, metavar="N", help="prune all but the newest N and those still needed")
    prune.add_argument("--dry-run", action="store_true", help="only list them")


def add_service(commands: Commands) -> None:
    serve = command(commands, "serve", "serving:serve", "run PostgreSQL, the Prefect UI and a worker")
    serve.add_argument("--host", default="127.0.0.1", help="the address to listen on; beyond loopback needs a password")
    serve.add_argument("--port", type=int, help="the UI's port (default: 4200, or another if that is taken)")
    serve.add_argument("--detach", action="store_true", help="run in the background")

    schedule = command(commands, "schedule", "serving:schedule", "reprocess new and changed deliveries in a folder")
    schedule.add_argument("inbox", type=Path, nargs="?", metavar="INBOX", help="a folder of deliveries")
    what = schedule.add_mutually_exclusive_group(required=True)
    what.add_argument("--cron", metavar="EXPRESSION", help="when to look, in UTC, such as '0 2 * * *'")
    what.add_argument("--remove", action="store_true", help="remove this inbox's schedule")
    what.add_argument("--list", action="store_true", help="list the schedules")
    settle = "for how long a delivery must have lain unchanged (default: 30)"
    schedule.add_argument("--settle", type=float, default=30.0, metavar="SECONDS", help=settle)
    stalled = "after how long without a change an incomplete delivery fails the tick (default: 3600)"
    schedule.add_argument("--stalled", type=float, default=3600.0, metavar="SECONDS", help=stalled)
    add_config(schedule)
    add_json(schedule)

    webhook = command(commands, "webhook", "serving:webhook", "call a webhook when a run or a tick goes wrong")
    what = webhook.add_mutually_exclusive_group(required=True)
    what.add_argument("url", nargs="?", metavar="URL", help="where to post each alert, as JSON")
    what.add_argument("--remove", action="store_true", help="stop calling it")

    command(commands, "status", "serving:status", "say whether the service is running, and where")
    command(commands, "stop", "serving:stop", "stop the service, and whatever a killed command left running")
