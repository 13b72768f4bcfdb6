"""The flow that adapts a stored run to a target cohort."""

from tdg_flows.parameters import flat_flow
from tdg_tasks import prefect_tasks
from tdg_tasks.job import Job
from tdg_tasks.publishing import Published
from tdg_tasks.transferring import Transfer


@flat_flow(Transfer)
def transfer(request: Transfer) -> Published:
    """Adapt the model in `run` to the rows of `data`, without the source data (TensorTL)."""
    job = Job.start(request.pinned())
    model = prefect_tasks.transfer.submit(job)
    published: Published = prefect_tasks.publish_transfer.submit(job, model).result()
    return published
