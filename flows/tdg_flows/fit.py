"""The flow that fits one cohort. `tdg.stages.graph` has its stages."""

import logging

from prefect import State
from prefect.runtime import flow_run
from prefect.states import Completed

from tdg.config import Config
from tdg_flows.alerts.events import PrefectAlerts, log_first, run_page
from tdg_flows.engine.origins import is_of_a_cohorts_deployment, is_scheduled
from tdg_flows.engine.parameters import flat_flow
from tdg_tasks import workflows
from tdg_tasks.execution.wrapping import submit
from tdg_tasks.steps.publishing import Published


@flat_flow(Config)
def fit(config: Config) -> State[Published]:
    """Fit a cohort and publish its run folder. A new cohort needs data, response and groups."""
    scheduled = is_scheduled(flow_run.tags)
    alerts = PrefectAlerts(config, scheduled, run_page(flow_run.id))
    with alerts.on_failure():
        holds = is_of_a_cohorts_deployment()
        published = workflows.fit(config, submit, scheduled=scheduled, holds=holds)
    doubts = alerts.passed(published)
    if doubts:
        log_first("\n".join(doubts), logging.WARNING)
    if published.unchanged:
        return Completed(name="Unchanged", message=f"Same as {published.folder}", data=published)
    return Completed(message="\n".join([*doubts, f"Wrote {published.folder}"]), data=published)
