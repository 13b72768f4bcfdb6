"""The flow that fits one cohort. `tdg.stages.graph` has its stages."""

from tdg.config import Config
from tdg_flows.parameters import flat_flow
from tdg_tasks import workflows
from tdg_tasks.publishing import Published
from tdg_tasks.wrapping import submit


@flat_flow(Config)
def fit(config: Config) -> Published:
    """Fit a cohort and publish its run folder. A new cohort needs data, response and groups."""
    return workflows.fit(config, submit)
