"""The flow that predicts from a stored run."""

from tdg_flows.parameters import flat_flow
from tdg_tasks import predicting
from tdg_tasks.predicting import Predicted, Prediction
from tdg_tasks.wrapping import submit


@flat_flow(Prediction)
def predict(request: Prediction) -> Predicted:
    """Write the rows of `data`, in order, with the predictions of the model in `run`."""
    predicted: Predicted = submit(request, predicting.predict).result()
    return predicted
