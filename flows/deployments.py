"""What the worker can be asked to run: solutions, fits, and the ticks of each schedule."""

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
from sqlalchemy import Row

from agis.errors import InputError

from ..models.operations.inbox import SETTLE_S, STALLED_S
from ..models.records.runs import FIT
from ..services.cron import cron_schedule, next_times
from ..services.prefect_server import WORK_POOL
from .covariance import covariance_between_sources
from .epoch_fit import recorded_fit
from .prefect_client import every_page, run_tag
from .solution import astrometric_solution
from .split_field import split_field_solutions

INBOX_FLOW = "agis-inbox"
_DEPLOYED = {
    astrometric_solution.name: (
        "solve",
        "The seven steps of AGIS02.2 on one delivery. Retry continues a failed run from what is done.",
    ),
    split_field_solutions.name: (
        "split",
        "Two more solutions of a finished run, from strips AF2–5 and AF6–9, and their differences.",
    ),
    covariance_between_sources.name: (
        "covariance",
        "Draws of the errors that a finished run's sources share, for the covariance between them.",
    ),
    recorded_fit.name: (
        "fit",
        "A fit of epoch astrometry that `agis fit --record` began. Retry continues it from what is done.",
    ),
}
# One solution at a time, as each takes every core. Ticks have a queue of their own, and never wait for one.
_SOLUTIONS_QUEUE, _TICKS_QUEUE = "solutions", "ticks"


class Schedule(NamedTuple):
    inbox: str
    cron: str
    config: str
    settle_s: float
    active: bool
    stalled_s: float = STALLED_S
    next_times: tuple[str, ...] = ()


def _ensure_work_pool(client: SyncPrefectClient) -> None:
    template = ProcessWorker.get_default_base_job_template()
    with suppress(ObjectAlreadyExists):
        client.create_work_pool(WorkPoolCreate(name=WORK_POOL, type="process", base_job_template=template))
        client.create_work_queue(_SOLUTIONS_QUEUE, concurrency_limit=1, work_pool_name=WORK_POOL)
        client.create_work_queue(_TICKS_QUEUE, work_pool_name=WORK_POOL)


def _deploy(client: SyncPrefectClient, flow: Flow, name: str, queue: str, **options: Any) -> UUID:
    _ensure_work_pool(client)
    placement: dict[str, Any] = {"work_pool_name": WORK_POOL, "work_queue_name": queue}
    deployment = flow.to_deployment(name, entrypoint_type=EntrypointType.MODULE_PATH, **placement, **options)
    return cast(UUID, cast(RunnerDeployment, deployment).apply())


def deploy(client: SyncPrefectClient, flow: Flow) -> UUID:
    """Make a flow's deployment. Of one that exists, only what follows the code changes: the rest is the operator's."""
    name, description = _DEPLOYED[flow.name]
    try:
        existing = client.read_deployment_by_name(f"{flow.name}/{name}")
    except ObjectNotFound:
        return _deploy(client, flow, name, _SOLUTIONS_QUEUE, description=description)
    of_code = DeploymentUpdate(
        entrypoint=f"{flow.fn.__module__}.{flow.fn.__name__}",
        parameter_openapi_schema=parameter_schema(flow.fn).model_dump_for_openapi(),
    )
    if existing.work_pool_name is None:
        # The pool has been deleted, and no worker would take its runs.
        _ensure_work_pool(client)
        of_code.work_pool_name, of_code.work_queue_name = WORK_POOL, _SOLUTIONS_QUEUE
    client.update_deployment(existing.id, of_code)
    return existing.id


def deploy_all(client: SyncPrefectClient) -> None:
    for flow in (astrometric_solution, split_field_solutions, covariance_between_sources, recorded_fit):
        deploy(client, flow)


def flow_of(run: Row) -> Flow:
    return recorded_fit if run.kind == FIT else astrometric_solution


def submit(client: SyncPrefectClient, run: Row, state: State | None = None) -> FlowRun:
    """Make a flow run for a run in the catalogue. Without a state, it is the worker's to start."""
    flow = flow_of(run)
    try:
        deployment_id = client.read_deployment_by_name(f"{flow.name}/{_DEPLOYED[flow.name][0]}").id
    except ObjectNotFound:
        deployment_id = deploy(client, flow)
    of_solution = {
        "delivery": run.delivery_path,
        "name": run.name,
        "config": "",
        "previous": str(run.previous_id or ""),
    }
    parameters: dict[str, Any] = {"run": run.id} if run.kind == FIT else of_solution
    return client.create_flow_run_from_deployment(
        deployment_id, parameters=parameters, state=state, name=run.name, tags=[run_tag(run.id)]
    )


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
    stalled_s: float = STALLED_S,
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
