"""Splits, baselines, metrics and scores; above all, that held-out rows reach no fitted step."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from scipy import optimize
from sklearn.metrics import mean_poisson_deviance, mean_squared_error

from library.cohorts import GROUPS, frame, small
from tdg import CellSplit, InputError, TensorDG
from tdg.config import load_config
from tdg.encode.derived import has_lightgbm
from tdg.evaluation import adge, al2e, maximin
from tdg.evaluation.scores import score
from tdg.evaluation.splits import Holdout
from tdg.evaluation.subset import subset
from tdg.evaluation.trial import fit_split, run_trial
from tdg.read.options import ReadOptions
from tdg.read.table import open_table
from tdg.report.preview import preview
from tdg.settings import Columns, Settings
from tdg.system import runtime
from tdg.table.source import Source, TablePiece

TRUTH = small(features=50, sparsity=4, imbalance=0.2)
DATA = TRUTH.table().to_pandas().assign(who=lambda f: f.groupby(GROUPS).cumcount())


def asked(data, pieces=1, settings=None, **holdout):
    table, step = pa.Table.from_pandas(data), -(-len(data) // pieces)
    parts = tuple(TablePiece(table.slice(start, step)) for start in range(0, len(data), step))
    columns = Columns(groups=GROUPS, response="y", exclude=["who"])
    return (
        Source(table.schema, parts),
        columns,
        Settings(cv=2, **settings or {}),
        Holdout(**holdout),
        0,
    )


def predicted(data, **holdout):
    """The positions of the test rows, and each method's predictions for them."""
    split = fit_split(*asked(data, **holdout))
    (batch,) = split.tested()
    return np.flatnonzero(split.test), batch.predictions


def cells(rows):
    return set(map(tuple, DATA[GROUPS].iloc[rows].to_numpy().tolist()))


def test_folds_test_each_cell_once_and_keep_every_level():
    splits = list(CellSplit(GROUPS, 4).split(DATA))
    assert sorted(np.concatenate([test for _, test in splits])) == list(range(len(DATA)))
    for train, test in splits:
        assert not cells(train) & cells(test)
        assert DATA[GROUPS].iloc[train].nunique().tolist() == [5, 5]


def test_named_and_smallest_cells():
    ((_, test),) = CellSplit([0, 1], cells=[(1, 2.0), ("3", 3)]).split(DATA.to_numpy())
    assert cells(test) == {(1, 2), (3, 3)}
    ((_, test),) = CellSplit(GROUPS, smallest=2).split(DATA)
    assert cells(test) == set(DATA.groupby(GROUPS).size().nsmallest(2).index)
    with pytest.raises(InputError, match="no observed cell '5:5'"):
        next(CellSplit(GROUPS, cells=[(5, 5)]).split(DATA))


def test_a_subject_is_never_on_both_sides():
    by_column = list(CellSplit(GROUPS, subject="who").split(DATA))
    by_array = CellSplit(GROUPS).split(frame(TRUTH), groups=DATA.who)
    for (train, test), (_, same) in zip(by_column, by_array, strict=True):
        assert not set(DATA.who[train]) & set(DATA.who[test])
        assert not cells(train) & cells(test)
        np.testing.assert_array_equal(test, same)


@pytest.mark.parametrize("holdout", [{"target_rows": 12}, {"subject": "who", "smallest": 3}])
def test_held_out_rows_reach_no_fitted_step(holdout):
    """Wreck every test response, and all but one test row's features: that row must not notice."""
    data = DATA.assign(x1=DATA.x1.where(DATA.who % 2 == 0), kind=np.where(DATA.x2 > 0, "a", "b"))
    rows, before = predicted(data, **holdout)
    witness = np.flatnonzero(data.x1[rows].isna())[0]
    others = np.delete(rows, witness)
    data.loc[rows, "y"] = 1e3 * data.x7[rows]
    data.loc[others, TRUTH.features] = 50 * data.loc[others, TRUTH.features] + 9
    data.loc[others, "kind"] = "c"
    _, after = predicted(data, **holdout)
    assert len(before.keys() - {"boosting"}) == (11 if "target_rows" in holdout else 6)
    assert ("boosting" in before) == has_lightgbm()
    for method, values in before.items():
        assert after[method][witness] == pytest.approx(values[witness], abs=1e-12), method


def test_scores_are_those_of_refitting_by_hand():
    found = run_trial(*asked(DATA, hold_out=["1:2", "4:3"]))
    is_held = (DATA.g1.astype(str) + ":" + DATA.g2.astype(str)).isin(["1:2", "4:3"])
    train, test = DATA[~is_held], DATA[is_held]
    scores = {record["method"]: record for record in score([found], GROUPS).methods}
    for method in ("auto", "refined", "additive", "pooled", "spectral"):
        model = TensorDG(GROUPS, method, cv=2).fit(train.drop(columns=["y", "who"]), train.y)
        rows = test.assign(predicted=model.predict(test))
        loss, by_cell = (rows.y - rows.predicted) ** 2, rows.groupby(GROUPS)
        within = np.average(by_cell.apply(lambda c: c.y.corr(c.predicted)), weights=by_cell.size())
        record = scores[method]
        expected = [loss.mean(), loss.sem(), within]
        np.testing.assert_allclose([record["mse"], record["se"], record["correlation"]], expected)


@pytest.mark.parametrize("settings", [{}, {"family": "poisson"}, {"log_response": True}])
def test_rows_that_stream_in_pieces_score_as_their_predictions_do(settings, monkeypatch):
    monkeypatch.setattr("tdg.evaluation.trial._LARGE", 0)
    data = small(features=3).table().to_pandas().assign(who=0).sample(frac=1, random_state=0)
    data = data.assign(y=np.round(np.exp(data.y / 3)) + 1).reset_index(drop=True)
    request, told = asked(data, 7, settings, hold_out=["1:2", "4:3"], target_rows=5), []
    with runtime.using(progress=told.append):
        found = run_trial(*request)
    batches = list(fit_split(*request).tested())
    y = np.concatenate([batch.y for batch in batches])
    assert len(batches) == 7
    assert len(y) == 70
    assert told[-1] == pytest.approx(1)
    deviance = mean_poisson_deviance if "family" in settings else mean_squared_error
    for record in score([found], GROUPS).methods:
        values = np.concatenate([batch.predictions[record["method"]] for batch in batches])
        assert record["mse"] == pytest.approx(deviance(y, values))


def test_a_subset_streams_its_rows_and_names_them_by_their_place_in_the_whole():
    mask = np.arange(len(DATA)) % 3 == 1
    some = subset(asked(DATA, 2)[0], mask)
    batches = [batch for piece in some.pieces for batch in piece.read(["y"], 50)]
    np.testing.assert_array_equal(pa.Table.from_batches(batches)["y"], DATA.y[mask])
    assert max(map(len, batches)) == 50
    assert some.pieces[0].describe(2) == "row 8"


def test_maximin_agrees_with_a_general_optimiser():
    rng = np.random.default_rng(0)
    coefs, moment = rng.standard_normal((6, 4)) + 1, np.cov(rng.standard_normal((4, 30)))
    found = optimize.minimize(
        lambda v: v @ coefs @ moment @ coefs.T @ v, np.ones(6) / 6, bounds=[(0, 1)] * 6, tol=1e-14,
        constraints={"type": "eq", "fun": lambda v: v.sum() - 1},
    )  # fmt: skip
    np.testing.assert_allclose(maximin(coefs, moment), found.x @ coefs, atol=1e-5)


def test_metrics_by_hand():
    error, observed = np.zeros((2, 2, 2)), np.array([[True, True], [True, False]])
    error[:, 1, 1] = 3, 4
    assert (al2e(error, 0 * error), adge(error, 0 * error, observed)) == (2.5, 5)


RACES = ["White", "Black", "Asian-Pac-Islander", "Amer-Indian-Eskimo", "Other"]
TABLES = {
    "adult": {"Male": [19174, 1569, 693, 192, 162], "Female": [8642, 1555, 346, 119, 109]},
    "adult-marital": {
        "Never married": [8757, 1346, 372, 103, 105],
        "Married": [13723, 900, 549, 125, 120],
        "Divorced, separated or widowed": [5336, 878, 118, 83, 46],
    },
}


@pytest.mark.skipif("TDG_DATA" not in os.environ, reason="TDG_DATA names no folder of real data")
@pytest.mark.parametrize("name", TABLES)
def test_adult_has_the_cell_counts_of_the_papers_tables(name, tmp_path):
    config = load_config(str(Path(__file__).parents[2] / "configs" / f"{name}.toml"))
    path, options = f"{os.environ['TDG_DATA']}/adult.data", config.part(ReadOptions)
    source = open_table(path, options, groups=config.groups, folder=str(tmp_path))
    found = preview(source, dict(config.part(Columns)), config.part(Settings))
    counts = pd.DataFrame(found.rows, *(group.values for group in found.encoder.groups))
    assert counts.loc[RACES].to_dict("list") == TABLES[name]
