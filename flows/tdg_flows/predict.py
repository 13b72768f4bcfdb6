"""The flow that predicts from a stored run."""

from tdg_flows.engine.parameters import flat_flow
from tdg_tasks.execution.wrapping import submit
from tdg_tasks.steps import predicting
from tdg_tasks.steps.predicting import Predicted, Prediction


@flat_flow(Prediction)
def predict(request: Prediction) -> Predicted:
    """Write the rows of `data`, in order, with the predictions of the model in `run`."""
    predicted: Predicted = submit(request, predicting.predict).result()
    return predicted
