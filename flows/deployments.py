"""What the worker can be asked to run: solutions, fits, an operator's jobs, and the ticks of each schedule."""

import hashlib
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple, cast
from uuid import UUID

from prefect import Flow, State
from prefect.client.orchestration import SyncPrefectClient
from prefect.client.schemas.actions import DeploymentUpdate, WorkPoolCreate
from prefect.client.schemas.filters import FlowFilter
from prefect.client.schemas.objects import FlowRun
from prefect.deployments.runner import RunnerDeployment
from prefect.exceptions import ObjectAlreadyExists, ObjectNotFound
from prefect.types.entrypoint import EntrypointType
from prefect.utilities.callables import parameter_schema
from prefect.workers.process import ProcessWorker
from sqlalchemy import Connection, Row

from agis.errors import InputError
from agis.settings.file import changed_settings

from ..models.operations.inbox import SETTLE_S, STALLED_S
from ..models.records import audit, runs
from ..models.schema.steps import Step
from ..services.cron import cron_schedule, next_times
from ..services.prefect_server import WORK_POOL
from .covariance import covariance_between_sources
from .epoch_fit import recorded_fit
from .operating.forms import compare_two_runs, prune_old_runs, publish_or_roll_back, verify_one
from .operating.replay import repair, replay
from .prefect_client import every_page, run_tag
from .solution import astrometric_solution, redo_from_a_step
from .split_field import split_field_solutions

INBOX_FLOW = "agis-inbox"
# One solution at a time, as each takes every core. Ticks and quick jobs have queues that never wait for one.
_SOLUTIONS_QUEUE, _TICKS_QUEUE, _QUICK_QUEUE = "solutions", "ticks", "operations"


class _Deployed(NamedTuple):
    flow: Flow
    name: str
    description: str
    queue: str = _SOLUTIONS_QUEUE


_RETRY = "Retry continues a failed run from what is done."
_DEPLOYED = {
    each.flow.name: each
    for each in (
        _Deployed(astrometric_solution, "solve", f"The seven steps of AGIS02.2 on one delivery. {_RETRY}"),
        _Deployed(
            redo_from_a_step, "redo", f"A new run that redoes another from a step, with other settings. {_RETRY}"
        ),
        _Deployed(
            split_field_solutions,
            "split",
            "Two more solutions of a finished run, from strips AF2–5 and AF6–9, and their differences.",
        ),
        _Deployed(
            covariance_between_sources,
            "covariance",
            "Draws of the errors that a finished run's sources share, for the covariance between them.",
        ),
        _Deployed(recorded_fit, "fit", f"A fit of epoch astrometry that `agis fit --record` began. {_RETRY}"),
        _Deployed(replay, "replay", "Compute a run again from its record, and compare every bit."),
        _Deployed(repair, "repair", "Make a run's damaged files and rows again, and its report if it has none."),
        _Deployed(publish_or_roll_back, "publish", "Publish a run, or roll back to an earlier one.", _QUICK_QUEUE),
        _Deployed(compare_two_runs, "compare", "Show what differs between two runs.", _QUICK_QUEUE),
        _Deployed(verify_one, "verify", "Check that a run, an exported file or a release is unaltered.", _QUICK_QUEUE),
        _Deployed(prune_old_runs, "prune", "Delete the data of old runs, and keep their history.", _QUICK_QUEUE),
    )
}


class Schedule(NamedTuple):
    inbox: str
    cron: str
    config: str
    settle_s: float
    active: bool
    stalled_s: float = STALLED_S
    next_times: tuple[str, ...] = ()


def _ensure_work_pool(client: SyncPrefectClient) -> None:
    """Make the work pool and its queues if they are missing, and limit the solutions to one at a time."""
    # A worker makes a deleted pool again, and a deployment its queue, but neither knows of the limit.
    try:
        queues = {each.name: each for each in client.read_work_queues(WORK_POOL)}
    except ObjectNotFound:
        queues = {}
    if not queues:
        template = ProcessWorker.get_default_base_job_template()
        with suppress(ObjectAlreadyExists):
            client.create_work_pool(WorkPoolCreate(name=WORK_POOL, type="process", base_job_template=template))
    for name, limit in ((_SOLUTIONS_QUEUE, 1), (_TICKS_QUEUE, None), (_QUICK_QUEUE, None)):
        if name not in queues:
            with suppress(ObjectAlreadyExists):
                client.create_work_queue(name, concurrency_limit=limit, work_pool_name=WORK_POOL)
        elif limit and queues[name].concurrency_limit is None:
            client.update_work_queue(queues[name].id, concurrency_limit=limit)


def mend_work_pool(client: SyncPrefectClient) -> None:
    """Make the pool and its queues again if they were deleted, and put our deployments back into them."""
    _ensure_work_pool(client)
    queues = {name: each.queue for name, each in _DEPLOYED.items()} | {INBOX_FLOW: _TICKS_QUEUE}
    ours = FlowFilter.model_validate({"name": {"any_": list(queues)}})
    for deployment in every_page(client.read_deployments, flow_filter=ours):
        if deployment.work_pool_name is None:
            queue = queues[client.read_flow(deployment.flow_id).name]
            client.update_deployment(deployment.id, DeploymentUpdate(work_pool_name=WORK_POOL, work_queue_name=queue))


def _deploy(client: SyncPrefectClient, flow: Flow, name: str, queue: str, **options: Any) -> UUID:
    _ensure_work_pool(client)
    placement: dict[str, Any] = {"work_pool_name": WORK_POOL, "work_queue_name": queue}
    deployment = flow.to_deployment(name, entrypoint_type=EntrypointType.MODULE_PATH, **placement, **options)
    return cast(UUID, cast(RunnerDeployment, deployment).apply())


def deploy(client: SyncPrefectClient, flow: Flow) -> UUID:
    """Make a flow's deployment. Of one that exists, only what follows the code changes: the rest is the operator's."""
    _, name, description, queue = _DEPLOYED[flow.name]
    try:
        existing = client.read_deployment_by_name(f"{flow.name}/{name}")
    except ObjectNotFound:
        return _deploy(client, flow, name, queue, description=description)
    of_code = DeploymentUpdate(
        entrypoint=f"{flow.fn.__module__}.{flow.fn.__name__}",
        parameter_openapi_schema=parameter_schema(flow.fn).model_dump_for_openapi(),
    )
    client.update_deployment(existing.id, of_code)
    return existing.id


def deploy_all(client: SyncPrefectClient) -> None:
    for each in _DEPLOYED.values():
        deploy(client, each.flow)
    mend_work_pool(client)


def flow_of(run: Row) -> Flow:
    return recorded_fit if run.kind == runs.FIT else redo_from_a_step if run.parent_id else astrometric_solution


def submit(client: SyncPrefectClient, db: Connection, run: Row, state: State | None = None) -> FlowRun:
    """Make a flow run for a run in the catalogue. Without a state, it is the worker's to start."""
    return client.create_flow_run_from_deployment(
        deploy(client, flow_of(run)), parameters=_form_of(db, run), state=state, name=run.name, tags=[run_tag(run.id)]
    )


def _form_of(db: Connection, run: Row) -> dict[str, Any]:
    """Return the parameters that would have made this run, had they been typed into its deployment's form."""
    if run.kind == runs.FIT:
        return {"run": run.id}
    begun = audit.latest(db, run.id, audit.Action.START, audit.Action.REDO)
    form = {"name": run.name, "publish": run.publishes, "reason": (begun and begun.reason) or "", "operator": ""}
    if run.parent_id:
        first = next(step for step in Step if runs.maker_of(db, run, step).id == run.id)
        settings = changed_settings(runs.find_run(db, run.parent_id).settings, run.settings)
        return form | {"run": str(run.parent_id), "from_step": f"{first.number} {first}", "settings": settings}
    return form | {
        "delivery": run.delivery_path,
        "config": begun.details["config"] if begun else "",
        "settings": runs.own_settings(run),
        "previous": str(run.previous_id or ""),
    }


def _schedule_name(inbox: Path) -> str:
    label = "".join(char for char in inbox.name if char.isalnum() or char in "-_")[:40] or "inbox"
    return f"{label}-{hashlib.sha256(bytes(inbox)).hexdigest()[:8]}"


def add_schedule(
    client: SyncPrefectClient,
    tick: Flow,
    inbox: Path,
    cron: str,
    config: Path | None,
    settle_s: float,
    stalled_s: float,
) -> None:
    """Schedule an inbox, in place of any schedule that it had."""
    parameters = {"inbox": str(inbox), "config": str(config or ""), "settle_s": settle_s, "stalled_s": stalled_s}
    _deploy(client, tick, _schedule_name(inbox), _TICKS_QUEUE, schedules=[cron_schedule(cron)], parameters=parameters)


def remove_schedule(client: SyncPrefectClient, inbox: Path) -> None:
    try:
        client.delete_deployment(client.read_deployment_by_name(f"{INBOX_FLOW}/{_schedule_name(inbox)}").id)
    except ObjectNotFound:
        raise InputError(f"{inbox} has no schedule. `agis schedule --list` shows those that do.") from None


def schedules(client: SyncPrefectClient) -> list[Schedule]:
    ticks = FlowFilter.model_validate({"name": {"any_": [INBOX_FLOW]}})
    # An older release, or an operator in the UI, may have left parameters out.
    defaults: dict[str, Any] = {"inbox": "", "config": "", "settle_s": SETTLE_S}
    return sorted(
        Schedule(
            cron=getattr(each.schedule, "cron", ""),
            active=each.active and not deployment.paused,
            next_times=next_times(each.schedule),
            **defaults | deployment.parameters,
        )
        for deployment in every_page(client.read_deployments, flow_filter=ticks)
        for each in deployment.schedules
    )
