"""The flow that compares every method on held-out cells."""

from tdg_flows.parameters import flat_flow
from tdg_tasks import workflows
from tdg_tasks.evaluating import Evaluation
from tdg_tasks.publishing import Published
from tdg_tasks.wrapping import submit


@flat_flow(Evaluation)
def evaluate(request: Evaluation) -> Published:
    """Would this work on my data? Compare every method and baseline on held-out cells."""
    return workflows.evaluate(request, submit)
