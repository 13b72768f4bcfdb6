"""The flow that compares every method on held-out cells."""

from tdg_flows.parameters import flat_flow
from tdg_tasks.evaluating import Evaluation
from tdg_tasks.job import Job
from tdg_tasks.prefect_tasks import compare, trial
from tdg_tasks.publishing import Published


@flat_flow(Evaluation)
def evaluate(request: Evaluation) -> Published:
    """Would this work on my data? Compare every method and baseline on held-out cells."""
    job = Job.start(request)
    trials = [trial.submit(job, split=k) for k in range(request.splits)]
    published: Published = compare.submit(job, *trials).result()
    return published
