"""A stored run as an estimator."""

import os

import numpy as np

from tdg.estimators.classifier import TensorDGClassifier
from tdg.estimators.regressor import TensorDG
from tdg.store import runs


def load(folder: str | os.PathLike[str]) -> TensorDG | TensorDGClassifier:
    """Open a saved model, a run folder, or the newest run in `runs/<cohort>`."""
    run = runs.open_run(folder)
    model, settings = run.model(), run.manifest["settings"]
    estimator: TensorDG | TensorDGClassifier = TensorDG(model.groups)
    if classes := run.manifest.get("classes"):
        estimator = TensorDGClassifier(model.groups)
        estimator.classes_ = np.array(classes)
    estimator.set_params(**{k: v for k, v in settings.items() if k in estimator.get_params()})
    names = run.manifest.get("columns") or [
        *model.groups,
        *model.encoder.features,
        *filter(None, [model.encoder.outcome.size]),
    ]
    estimator._model, estimator.n_features_in_ = model, len(names)
    estimator._fitted_with = settings
    if not all(isinstance(group, int) for group in estimator.groups):
        estimator.feature_names_in_ = np.array(names, dtype=object)
    return estimator
