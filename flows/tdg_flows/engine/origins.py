"""How a flow run came to be started, which decides what the gate does by default."""

from collections.abc import Collection

from prefect import get_client
from prefect.exceptions import ObjectNotFound
from prefect.runtime import deployment, flow_run

SCHEDULED = "auto-scheduled"  # the tag that Prefect's scheduler gives its runs


def is_scheduled(tags: Collection[str]) -> bool:
    return SCHEDULED in tags


def is_of_a_cohorts_deployment() -> bool:
    """Whether this run, or its batch, is of a deployment that stores which cohorts to fit."""
    if not (deployment_id := deployment.id or flow_run.parent_deployment_id):
        return False
    with get_client(sync_client=True) as client:
        try:
            stored = client.read_deployment(deployment_id).parameters
        except ObjectNotFound:  # it was retired while this run waited
            return True
    return bool(stored.get("response") or stored.get("configs"))
