"""What `tdg serve` registers, and what it removes."""

from collections.abc import Sequence
from typing import Any
from uuid import UUID

from prefect import Flow
from prefect.client.orchestration import PrefectClient
from prefect.client.schemas.filters import FlowFilter, FlowFilterName
from prefect.client.schemas.responses import DeploymentResponse
from prefect.client.schemas.schedules import CronSchedule
from prefect.deployments.runner import RunnerDeployment
from prefect.types.entrypoint import EntrypointType
from pydantic import ValidationError

from tdg import __version__
from tdg.config import ScheduledConfig
from tdg.errors import InputError
from tdg_flows.alerts import notifying
from tdg_flows.batch import batch
from tdg_flows.engine.parameters import parameters_for
from tdg_flows.evaluate import evaluate
from tdg_flows.fit import fit
from tdg_flows.predict import predict
from tdg_flows.server import claims
from tdg_flows.server.session import Session
from tdg_flows.transfer import transfer

GENERIC = (fit, predict, transfer, evaluate, batch)  # each is served as tdg-<name>/<name>
_REFIT = "Refit this cohort. Stages whose data and settings are unchanged are cached."


def deployments(cohorts: Sequence[ScheduledConfig]) -> list[RunnerDeployment]:
    """One deployment for each cohort, then the generic ones."""
    return [*map(_cohort_deployment, cohorts), *map(_generic_deployment, GENERIC)]


def is_of_a_cohort(deployment: RunnerDeployment) -> bool:
    return deployment.description == _REFIT


def _generic_deployment(flow: Flow[..., Any]) -> RunnerDeployment:
    """The form calls a field optional unless its schema requires it, so `data` is required there.

    An empty default meets that requirement for a run that is given `simulate` instead.
    """
    deployment = _deployment(flow, flow.fn.__name__)
    schema = deployment._parameter_openapi_schema
    if "simulate" in schema.properties:
        schema.required, deployment.parameters = ["data", *schema.required], {"data": ""}
    return deployment


def _cohort_deployment(config: ScheduledConfig) -> RunnerDeployment:
    if config.title == fit.fn.__name__:
        raise InputError("A served cohort cannot be called 'fit'. Set 'name' in its config.")
    try:
        notifying.check(config.notify or "")
    except InputError as error:
        raise InputError(f"{config.title}: {error}") from None
    return _deployment(
        fit,
        config.title,
        parameters=parameters_for(fit, config),
        schedules=[_schedule(config)] if config.schedule else [],
        description=_REFIT,
    )


def _schedule(config: ScheduledConfig) -> CronSchedule:
    try:
        return CronSchedule(cron=config.schedule or "", timezone=config.timezone)
    except ValidationError as error:
        key, example = {
            "cron": ("schedule", "a cron string such as '0 6 * * *'"),
            "timezone": ("timezone", "a name such as 'Europe/Paris'"),
        }[str(error.errors()[0]["loc"][0])]
        raise InputError(
            f"{config.title}: the setting {key!r} cannot be {getattr(config, key)!r}: "
            f"expected {example}."
        ) from None


def _deployment(flow: Flow[..., Any], name: str, **options: Any) -> RunnerDeployment:
    return RunnerDeployment.from_flow(
        flow, name, version=__version__, entrypoint_type=EntrypointType.MODULE_PATH, **options
    )


async def retire_others(client: PrefectClient, served: list[UUID], session: Session) -> list[str]:
    """Delete the cohorts' deployments that no `tdg serve` executes any more. Returns their names.

    On a team's server that is only one which was served from here, and which nobody took over.
    """
    for deployment_id in served:
        claims.claim(str(deployment_id), claims.DEPLOYMENTS)
    alive = claims.owners_alive(claims.DEPLOYMENTS, session.names)
    of_fit = FlowFilter(name=FlowFilterName(any_=[fit.name]))
    found: list[DeploymentResponse] = []
    while page := await client.read_deployments(flow_filter=of_fit, offset=len(found)):
        found += page
    retired = []
    for deployment in found:
        name = str(deployment.id)
        if deployment.description != _REFIT or alive.get(name):
            continue
        if session.local or (name in alive and (deployment.paused or deployment.status != "READY")):
            await client.delete_deployment(deployment.id)
            claims.release(name, claims.DEPLOYMENTS)
            retired.append(deployment.name)
    return retired
