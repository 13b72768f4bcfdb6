"""A stored run as an estimator."""

import os

import numpy as np

from tdg.errors import Note
from tdg.estimators import inputs
from tdg.estimators.base import IN_MEMORY
from tdg.estimators.classifier import TensorDGClassifier
from tdg.estimators.regressor import TensorDG
from tdg.refits import standing
from tdg.store import runs
from tdg.system import files


def load(folder: str | os.PathLike[str]) -> TensorDG | TensorDGClassifier:
    """Open a saved model, a run folder, or the current run in `runs/<cohort>`."""
    run = runs.open_run(folder)
    inputs.warn(Note(text, True) for text in standing.cautions(files.absolute(folder), run))
    model, settings = run.model(), run.manifest["settings"]
    estimator: TensorDG | TensorDGClassifier = TensorDG(model.groups)
    if classes := run.manifest.get("classes"):
        estimator = TensorDGClassifier(model.groups)
        estimator.classes_ = np.array(classes)
    estimator.set_params(**{k: v for k, v in settings.items() if k in estimator.get_params()})
    if estimator.subject_features == IN_MEMORY:
        estimator.subject_features = None
    paths = settings.get("cell_features") or None
    estimator.cell_features = estimator._known_features = (
        None if IN_MEMORY in (paths or ()) else paths
    )
    estimator.ordered = estimator.ordered or None
    names = run.manifest.get("columns") or [
        *model.groups,
        *model.encoder.features,
        *filter(None, [model.encoder.size_column]),
    ]
    estimator._model, estimator.n_features_in_ = model, len(names)
    estimator._fitted_with = settings
    if not all(isinstance(group, int) for group in estimator.groups):
        estimator.feature_names_in_ = np.array(names, dtype=object)
    return estimator
