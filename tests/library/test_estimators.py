"""The estimators as scikit-learn sees them, the containers they take, and their files."""

import json
import pickle
import shutil
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy import sparse
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils import estimator_checks

from library.cohorts import GROUPS, METHODS, everywhere, fitted, frame, small
from tdg import CellSplit, GroupLassoScreen, InputError, TensorDG, load

RUNS = Path(__file__).parents[1] / "saved_runs"


NOT_APPLICABLE = {
    "check_sample_weight_equivalence_on_dense_data": "it takes cv for a list of row splits",
    "check_sample_weight_equivalence_on_sparse_data": "it takes cv for a list of row splits",
    "check_estimators_pickle": "it predicts rows whose group label is missing",
}


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
def test_scikit_learns_estimator_checks():
    model = TensorDG([0], "additive", cv=0)
    results = estimator_checks.check_estimator(model, expected_failed_checks=NOT_APPLICABLE)
    results += estimator_checks.check_estimator(GroupLassoScreen([0]))
    assert sum(result["status"] == "passed" for result in results) > 100


def test_pipeline_and_grid_search_with_held_out_cells():
    truth = small(2, features=60, sparsity=3)
    pipeline = make_pipeline(GroupLassoScreen(GROUPS), TensorDG(GROUPS, cv=0, method="pooled"))
    grid = {"tensordg__method": ["pooled", "refined"]}
    search = GridSearchCV(pipeline, grid, cv=CellSplit(GROUPS, 3), error_score="raise")
    search.fit(frame(truth), truth.y)
    assert search.best_params_ == {"tensordg__method": "refined"}
    real = [f"x{j + 1}" for j in np.flatnonzero(truth.coef.any(axis=(1, 2)))]
    assert list(search.best_estimator_[0].get_feature_names_out()) == GROUPS + real


CONTAINERS = {
    "polars": pl.from_pandas,
    "arrow": pa.Table.from_pandas,
    "nullable": pd.DataFrame.convert_dtypes,
    "array": pd.DataFrame.to_numpy,
    "objects": lambda x: x.astype({"g1": str}).to_numpy(),
    "lists": lambda x: x.to_numpy().tolist(),
    "sparse": lambda x: sparse.csr_matrix(x.to_numpy()),
}


@pytest.mark.parametrize("container", CONTAINERS.values(), ids=CONTAINERS)
def test_every_container_gives_the_same_model(container):
    truth = small()
    model = TensorDG([0, 1], "additive").fit(container(frame(truth)), truth.y)
    expected = fitted(truth, "additive").predict(everywhere(truth))
    np.testing.assert_allclose(model.predict(container(everywhere(truth))), expected, atol=1e-8)


def test_sparse_input_is_never_made_dense():
    rng = np.random.default_rng(0)
    x = sparse.random_array((8_000, 20_000), density=0.002, random_state=rng, format="csr")
    cells, real = rng.integers(0, 3, (8_000, 2)), rng.standard_normal((8_000, 1))
    x = sparse.hstack([cells, real, x], "csr")
    y = real[:, 0] * (1 + cells[:, 0]) + rng.standard_normal(8_000)
    tracemalloc.start()
    score = TensorDG([0, 1], cv=2).fit(x, y).score(x, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert score > 0.75
    assert peak < 8 * 8_000 * 20_000 / 8


def test_a_list_column_is_its_features_side_by_side():
    truth = small()
    packed = pa.FixedSizeListArray.from_arrays(pa.array(truth.x.ravel()), 5)
    table = truth.table().select(GROUPS).append_column("x", packed)
    model = TensorDG(GROUPS).fit(table, truth.y)
    assert model.terms_ == [f"x[{j}]" for j in range(5)]
    np.testing.assert_allclose(model.coef_, fitted(truth).coef_, atol=1e-9)


def test_fitted_attributes_describe_the_predictions():
    truth = small(features=60, sparsity=4)
    model, x = fitted(truth), everywhere(truth)
    at = (x.g1.to_numpy() - 1, x.g2.to_numpy() - 1)
    by_hand = model.intercept_[at] + (x.to_numpy()[:, 2:] * model.coef_[:, *at].T).sum(axis=1)
    np.testing.assert_allclose(model.predict(x), by_hand, atol=1e-10)
    assert model.levels_ == [[1, 2, 3, 4, 5]] * 2
    np.testing.assert_array_equal(model.support_, model.coef_.any(axis=(1, 2)))
    table = model.coef_table().set_index([*GROUPS, "term"])
    term = np.flatnonzero(model.support_)[0]
    assert len(table) == 25 * (1 + model.support_.sum())
    assert table.estimate[5, 4, model.terms_[term]] == model.coef_[term, 4, 3]


@pytest.mark.parametrize("method", METHODS)
def test_saved_and_pickled_models_predict_the_same(method, tmp_path):
    truth = small()
    x = frame(truth).assign(
        kind=lambda f: np.where(f.x1 > 0, "a", "b"), x2=lambda f: f.x2.where(f.x2 < 1)
    )
    model = TensorDG(GROUPS, method, cv=2).fit(x, truth.y)
    model.save(tmp_path / "model")
    for copy in (load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        np.testing.assert_array_equal(copy.predict_interval(x), model.predict_interval(x))
        pd.testing.assert_frame_equal(copy.coef_table(), model.coef_table())
        np.testing.assert_array_equal(clone(copy).fit(x, truth.y).coef_, model.coef_)
    assert {path.suffix for path in (tmp_path / "model").iterdir()} == {".json", ".parquet"}


def test_a_model_of_an_array_loads_with_its_column_positions(tmp_path):
    truth = small()
    x = np.column_stack([truth.x, truth.cells])
    model = TensorDG([-2, -1], "pooled").fit(x, truth.y)
    model.save(tmp_path)
    np.testing.assert_array_equal(load(tmp_path).predict(x), model.predict(x))
    with pytest.raises(InputError, match="already holds a run"):
        model.save(tmp_path)


@pytest.mark.parametrize("folder", sorted(RUNS.glob("format-*")), ids=lambda path: path.name)
def test_runs_of_every_format_version_open_whole(folder):
    model, rows = load(folder / "run"), pd.read_parquet(folder / "predictions.parquet")
    np.testing.assert_allclose(model.predict_interval(rows), [rows.lower, rows.upper], rtol=1e-9)
    stored = pd.read_parquet(folder / "run" / "coefficients.parquet")
    pd.testing.assert_frame_equal(model.coef_table(), stored, rtol=1e-9)


def test_a_newer_format_is_refused_by_name(tmp_path):
    manifest = shutil.copytree(RUNS / "format-1" / "run", tmp_path / "run") / "manifest.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_bytes()) | {"format_version": 99}))
    with pytest.raises(InputError, match="format_version 99"):
        load(tmp_path / "run")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"groups": ["g1", "g22"]}, "no column 'g22'.*Did you mean 'g2'"),
        ({"groups": [0, 9]}, "no name or position"),
        ({"method": "best"}, "'method' cannot be 'best'"),
        ({"alpha": -1}, "'alpha' cannot be -1"),
        ({"cv": 0}, "'cv' must be 2 or more"),
    ],
)
def test_wrong_settings_are_named(options, message):
    with pytest.raises(InputError, match=message):
        TensorDG(**{"groups": GROUPS} | options).fit(frame(small()), small().y)
