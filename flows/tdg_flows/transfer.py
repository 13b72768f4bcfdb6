"""The flow that adapts a stored run to a target cohort."""

from tdg_flows.parameters import flat_flow
from tdg_tasks import workflows
from tdg_tasks.publishing import Published
from tdg_tasks.transferring import Transfer
from tdg_tasks.wrapping import submit


@flat_flow(Transfer)
def transfer(request: Transfer) -> Published:
    """Adapt the model in `run` to the rows of `data`, without the source data (TensorTL)."""
    return workflows.transfer(request, submit)
