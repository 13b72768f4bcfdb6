"""The flow that predicts from a stored run."""

from tdg_flows.engine.parameters import flat_flow
from tdg_tasks import workflows
from tdg_tasks.execution.wrapping import submit
from tdg_tasks.steps.predicting import Predicted, Prediction


@flat_flow(Prediction)
def predict(request: Prediction) -> Predicted:
    """Write the rows of `data`, in order, with the predictions of the model in `run`."""
    return workflows.predict(request, submit)
