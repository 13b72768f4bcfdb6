"""Alerts where there is a Prefect server: they are events too, and their problems are logged."""

from contextlib import suppress
from dataclasses import asdict

from prefect import get_run_logger
from prefect.events import emit_event
from prefect.exceptions import MissingContextError

from tdg_flows.alerts.notifying import Message
from tdg_flows.alerts.outcomes import Alerts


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
