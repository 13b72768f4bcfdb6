"""The flow that predicts from a stored run."""

from tdg_flows.parameters import flat_flow
from tdg_tasks import prefect_tasks
from tdg_tasks.predicting import Predicted, Prediction


@flat_flow(Prediction)
def predict(request: Prediction) -> Predicted:
    """Write the rows of `data`, in order, with the predictions of the model in `run`."""
    predicted: Predicted = prefect_tasks.predict.submit(request).result()
    return predicted
