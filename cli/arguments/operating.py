"""The commands that look after runs and the service."""

from pathlib import Path

from .common import RUN, Commands, add_config, add_file, add_json, add_reason, add_workers, command, run_command


def add_history(commands: Commands) -> None:
    add_json(command(commands, "runs", "history:list_runs", "list the runs"))

    show = run_command(commands, "show", "history:show", "show a run's steps, attempts, settings, inputs and versions")
    add_file(show, "--plot", help="write the convergence plot, as .png")
    add_json(show)

    compare = command(commands, "compare", "history:compare", "show what differs between two runs")
    compare.add_argument("first", metavar="RUN", help=RUN)
    compare.add_argument("second", metavar="RUN", help="the run to set against it")
    add_json(compare)

    purpose = "publish a finished run, or roll back to an earlier one"
    publish = run_command(commands, "publish", "catalogue:publish", purpose)
    publish.add_argument("--force", action="store_true", help="even if it failed the publication gate")
    add_reason(publish)

    prune = command(commands, "prune", "catalogue:prune", "delete the data of old runs, and keep their history")
    prune.add_argument("runs", nargs="*", metavar="RUN", help=RUN)
    prune.add_argument("--keep", type=int, metavar="N", help="prune all but the newest N and those still needed")
    prune.add_argument("--dry-run", action="store_true", help="only list them")
    add_reason(prune)

    relocate = command(commands, "relocate", "catalogue:relocate", "record that a delivery has moved")
    relocate.add_argument("old", type=Path, metavar="OLD", help="its path as `agis runs` lists it")
    relocate.add_argument("new", type=Path, metavar="NEW", help="the folder in which it is now")
    add_reason(relocate)


def add_auditing(commands: Commands) -> None:
    log = command(commands, "log", "auditing:log", "print the audit log: who did what, when and why")
    log.add_argument("run", nargs="?", metavar="RUN", help="only the entries of this run")
    add_json(log)

    verify = command(commands, "verify", "auditing:verify", "check that a run, an export or a release is unaltered")
    verify.add_argument("subject", metavar="RUN|FILE|DIR", help=f"{RUN}; an exported file; or a release")
    verify.add_argument("--repair", action="store_true", help="first make a run's damaged files and rows again")
    add_json(verify)

    purpose = "compute a run again from its record, and compare every bit"
    replay = run_command(commands, "replay", "auditing:replay", purpose)
    first = "the first step to compute (default: 1); from 2 on, the delivery is not needed"
    replay.add_argument("--from", dest="step", default="1", metavar="STEP", help=first)
    for one in (verify, replay):
        add_reason(one)
        add_workers(one)


def add_service(commands: Commands) -> None:
    serve = command(commands, "serve", "serving:serve", "run PostgreSQL, the Prefect UI and a worker")
    serve.add_argument("--host", default="127.0.0.1", help="the address to listen on; beyond loopback needs a password")
    serve.add_argument("--port", type=int, help="the UI's port (default: 4200, or another if that is taken)")
    serve.add_argument("--detach", action="store_true", help="run in the background")
    serve.add_argument("--metrics-port", type=int, metavar="PORT", help="offer Prometheus metrics on this port")
    metrics_host = "the address for the metrics, which have no password (default: 127.0.0.1)"
    serve.add_argument("--metrics-host", default="127.0.0.1", metavar="HOST", help=metrics_host)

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
    add_reason(schedule)
    add_json(schedule)

    webhook = command(commands, "webhook", "serving:webhook", "call a webhook when a run or a tick goes wrong")
    what = webhook.add_mutually_exclusive_group(required=True)
    what.add_argument("url", nargs="?", metavar="URL", help="where to post each alert, as JSON")
    what.add_argument("--remove", action="store_true", help="stop calling it")

    add_json(command(commands, "status", "serving:status", "probe the service and all that it needs"))
    command(commands, "metrics", "serving:metrics", "print the metrics for Prometheus")
    stop = command(commands, "stop", "serving:stop", "stop the service, and whatever a killed command left running")
    stop.add_argument("--take-over", action="store_true", help="free a home that a dead host still holds")
