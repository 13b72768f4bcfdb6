"""Alerts where there is a Prefect server: they are events too, and their problems are logged."""

import os
from contextlib import suppress
from dataclasses import asdict

from prefect import get_run_logger
from prefect.events import emit_event
from prefect.exceptions import MissingContextError
from prefect.settings import get_current_settings

from tdg_flows.alerts.notifying import Message
from tdg_flows.alerts.outcomes import Alerts
from tdg_flows.alerts.webhooks import without_credentials
from tdg_flows.server.session import BRIEF


def run_page(flow_run: object) -> str | None:
    """Where a flow run is in the UI. A command's own server has no UI, and soon stops."""
    ui = get_current_settings().ui_url
    if not ui or os.environ.get(BRIEF):
        return None
    return f"{without_credentials(ui).rstrip('/')}/runs/flow-run/{flow_run}"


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
