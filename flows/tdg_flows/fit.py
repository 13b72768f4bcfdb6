"""The flow that fits one cohort. `tdg.stages.graph` has its stages."""

from typing import Any

from prefect.runtime import flow_run
from prefect.states import Completed

from tdg.config import Config
from tdg_flows.alerts.events import PrefectAlerts
from tdg_flows.alerts.outcomes import gate_warnings
from tdg_flows.engine.parameters import flat_flow
from tdg_tasks import workflows
from tdg_tasks.execution.wrapping import submit

SCHEDULED = "auto-scheduled"  # the tag that Prefect's scheduler gives its runs


@flat_flow(Config)
def fit(config: Config) -> Any:
    """Fit a cohort and publish its run folder. A new cohort needs data, response and groups."""
    alerts = PrefectAlerts(config, scheduled=SCHEDULED in flow_run.tags)
    with alerts.on_failure():
        published = workflows.fit(config, submit, scheduled=alerts.scheduled)
    alerts.passed(published)
    if published.unchanged:
        return Completed(name="Unchanged", message=f"Same as {published.folder}", data=published)
    message = " ".join([*gate_warnings(published), f"Wrote {published.folder}"])
    return Completed(message=message, data=published)
