"""The flow that compares every method on held-out cells."""

from tdg_flows.engine.parameters import flat_flow
from tdg_tasks import workflows
from tdg_tasks.execution.wrapping import submit
from tdg_tasks.steps.evaluating import Evaluation
from tdg_tasks.steps.publishing import Published


@flat_flow(Evaluation)
def evaluate(request: Evaluation) -> Published:
    """Would this work on my data? Compare every method and baseline on held-out cells."""
    return workflows.evaluate(request, submit)
