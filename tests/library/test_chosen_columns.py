"""Predicting a wide file: chosen columns, and only the features that a sparse model uses."""

import numpy as np
import pandas as pd
import pytest

from library.cohorts import GROUPS, frame, small
from tdg import InputError, TensorDG
from tdg_tasks.steps.predicting import Prediction, predict

TRUTH = small(features=80, sparsity=3)
ADDED = ["prediction", "lower", "upper", "status", "flags", "run"]


@pytest.fixture(scope="module")
def rows():
    x = frame(TRUTH)
    x.loc[::5, TRUTH.features[::2]] = np.nan
    x.loc[::7, TRUTH.features[1::2]] = np.nan
    return x.assign(soil=np.where(TRUTH.y > 0, "clay", "sand"))


def written(folder, model, rows, **options):
    model.save(folder / "run")
    rows.assign(id=range(len(rows))).to_parquet(folder / "rows.parquet")
    paths = {"run": "run", "data": "rows.parquet", "out": "out.parquet"}
    predict(Prediction.checked(**{k: str(folder / v) for k, v in paths.items()}, **options))
    return pd.read_parquet(folder / "out.parquet")


@pytest.mark.parametrize(
    "settings",
    [{"method": "spectral"}, {"method": "pooled"}, {"method": "additive", "nonlinear": "splines"}],
)
def test_chosen_columns_come_with_the_same_predictions(rows, settings, tmp_path):
    model = TensorDG(GROUPS, cv=0, **settings).fit(rows, TRUTH.y)
    out = written(tmp_path, model, rows, columns="id,g*", interval=0.9)
    assert list(out) == [*GROUPS, "id", *ADDED]
    np.testing.assert_allclose(out.prediction, model.predict(rows), atol=1e-10)
    np.testing.assert_allclose(out[["lower", "upper"]].T, model.predict_interval(rows, 0.9))


def test_a_sparse_model_needs_only_its_own_features(rows, tmp_path):
    model = TensorDG(GROUPS, "spectral", cv=0).fit(rows, TRUTH.y)
    unused = [name for name, used in zip(TRUTH.features, model.support_, strict=False) if not used]
    assert len(unused) > 60
    out = written(tmp_path, model, rows.drop(columns=unused), columns="id")
    np.testing.assert_allclose(out.prediction, model.predict(rows), atol=1e-10)


def test_a_wide_file_keeps_every_column_and_gets_the_linear_prediction(tmp_path):
    truth = small(features=4_200, sparsity=3, rows=50)
    x = frame(truth)
    model = TensorDG(GROUPS, "spectral", cv=0).fit(x, truth.y)
    out, (g1, g2) = written(tmp_path, model, x), truth.cells.T
    np.testing.assert_array_equal(out[list(x)], x)
    by_hand = model.intercept_[g1, g2] + (truth.x * model.coef_[:, g1, g2].T).sum(axis=1)
    np.testing.assert_allclose(out.prediction, by_hand, atol=1e-10)


def test_a_chosen_column_must_exist(rows, tmp_path):
    model = TensorDG(GROUPS, "pooled", cv=0).fit(rows, TRUTH.y)
    with pytest.raises(InputError, match=r"no column 'plot' \(in 'columns'\)"):
        written(tmp_path, model, rows, columns="plot")
