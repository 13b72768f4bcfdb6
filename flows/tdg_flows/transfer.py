"""The flow that adapts a stored run to a target cohort."""

from tdg_flows.engine.parameters import flat_flow
from tdg_tasks import workflows
from tdg_tasks.execution.wrapping import submit
from tdg_tasks.steps.publishing import Published
from tdg_tasks.steps.transferring import Transfer


@flat_flow(Transfer)
def transfer(request: Transfer) -> Published:
    """Adapt the model in `run` to the rows of `data`, without the source data (TensorTL)."""
    return workflows.transfer(request, submit)
