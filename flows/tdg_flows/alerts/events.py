"""Alerts where there is a Prefect server: they are events too, and their problems are logged."""

import os
from contextlib import suppress
from dataclasses import asdict
from datetime import datetime
from typing import cast
from uuid import UUID

import httpx
from prefect import get_client, get_run_logger
from prefect.client.schemas.actions import LogCreate
from prefect.context import FlowRunContext
from prefect.events import emit_event
from prefect.exceptions import MissingContextError
from prefect.runtime import flow_run
from prefect.settings import get_current_settings
from prefect.types import DateTime

from tdg_flows.alerts.notifying import Message
from tdg_flows.alerts.outcomes import Alerts
from tdg_flows.alerts.webhooks import without_credentials
from tdg_flows.server.session import BRIEF


def run_page(run_id: object) -> str | None:
    """Where a flow run is in the UI. A command's own server has no UI, and soon stops."""
    ui = get_current_settings().ui_url
    if not ui or os.environ.get(BRIEF):
        return None
    return f"{without_credentials(ui).rstrip('/')}/runs/flow-run/{run_id}"


def log_first(text: str, level: int) -> None:
    """Put the outcome of the running flow at the head of its log.

    A run's page opens on its oldest logs and hides its state's message, so this entry takes the
    time at which the run began.
    """
    entry = LogCreate(
        name="tdg.outcome", level=level, message=f"How this run ended: {text}",
        timestamp=cast(DateTime, _began()), flow_run_id=UUID(flow_run.id),
    )  # fmt: skip
    with suppress(httpx.HTTPError), get_client(sync_client=True) as client:
        client.create_logs([entry])


def _began() -> datetime:
    context = FlowRunContext.get()
    assert context and context.flow_run
    return context.flow_run.start_time or context.start_time


class PrefectAlerts(Alerts):
    def warn(self, text: str) -> None:
        super().warn(text)
        with suppress(MissingContextError):
            get_run_logger().warning("%s", text)

    def emit(self, message: Message) -> None:
        resource = {
            "prefect.resource.id": f"tdg.cohort.{message.cohort}",
            "prefect.resource.name": message.cohort,
        }
        emit_event(f"tdg.refit.{message.outcome}", resource, payload=asdict(message))
