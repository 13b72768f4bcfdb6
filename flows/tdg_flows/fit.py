"""The flow that fits one cohort. `tdg.stages.graph` has its stages."""

from typing import Any

from prefect.runtime import flow_run
from prefect.states import Completed

from tdg.config import Config
from tdg_flows.alerts.events import PrefectAlerts, run_page
from tdg_flows.engine.origins import is_of_a_cohorts_deployment, is_scheduled
from tdg_flows.engine.parameters import flat_flow
from tdg_tasks import workflows
from tdg_tasks.execution.wrapping import submit


@flat_flow(Config)
def fit(config: Config) -> Any:
    """Fit a cohort and publish its run folder. A new cohort needs data, response and groups."""
    scheduled = is_scheduled(flow_run.tags)
    alerts = PrefectAlerts(config, scheduled, run_page(flow_run.id))
    with alerts.on_failure():
        holds = is_of_a_cohorts_deployment()
        published = workflows.fit(config, submit, scheduled=scheduled, holds=holds)
    doubts = alerts.passed(published)
    if published.unchanged:
        return Completed(name="Unchanged", message=f"Same as {published.folder}", data=published)
    return Completed(message="\n".join([*doubts, f"Wrote {published.folder}"]), data=published)
