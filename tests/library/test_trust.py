"""Intervals, standard errors, the rank check and each cell's status."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.accuracy import rank_check_fires
from library.cohorts import GROUPS, everywhere, fitted, frame, fresh, only, said, small
from tdg import InputError, TdgWarning, TensorDG
from tdg.algebra.pattern import cell_folds
from tdg.simulation import draw_rows


def coverage(model, truth, cells, level=0.95):
    x, y = fresh(truth, np.argwhere(cells), 300)
    lower, upper = model.predict_interval(x, level)
    return np.mean((lower <= y) & (y <= upper))


def status(model):
    return model.cell_table().set_index(GROUPS)


def test_intervals_and_standard_errors_cover_in_simulation():
    rows, terms = [], []
    for seed in range(6):
        truth = small(seed, levels=(7, 7), arms=4, body=4, features=10, rows=60)
        model = fitted(truth)
        cases = [(~truth.observed, 0.95), (truth.observed, 0.95), (~truth.observed, 0.5)]
        rows.append([coverage(model, truth, *case) for case in cases])
        table = model.coef_table().query("term != '(intercept)'")
        true = truth.coef[table.term.str[1:].astype(int) - 1, table.g1 - 1, table.g2 - 1]
        terms.append(np.mean(abs(table.estimate - true) <= 1.96 * table.std_error))
    np.testing.assert_allclose(np.mean(rows, axis=0), [0.95, 0.95, 0.5], atol=0.02)
    assert 0.92 <= np.mean(terms) <= 0.99


@pytest.mark.parametrize("method", [pytest.param("auto", marks=pytest.mark.slow), "spectral"])
def test_intervals_include_the_error_of_a_wrong_model(method):
    covered = []
    for seed in range(12):
        base, rng = small(levels=(7, 7), arms=4, body=4, rows=60), np.random.default_rng(seed)
        coef = base.coef + 0.5 * rng.standard_normal(base.coef.shape)
        x, y = draw_rows(coef, base.cells, rng)
        truth = replace(base, coef=coef, x=x, y=y)
        covered.append(coverage(fitted(truth, method), truth, ~truth.observed))
    assert 0.91 <= np.mean(covered) <= 0.99


def test_the_rank_check_fires_on_a_planted_violation_only():
    assert [rank_check_fires(True, seed) for seed in range(5)] == [True] * 5
    assert [rank_check_fires(False, seed) for seed in range(5)] == [False] * 5


def test_unlinked_cells_are_not_identifiable():
    blocks = np.kron(np.eye(2), np.ones((3, 3))).astype(bool)
    blocks[0, 0] = False
    truth = only(small(levels=(6, 6), body=6), blocks)
    model = fitted(truth)
    assert status(model).status[1, 1] in ("completed", "weakly identified")
    assert status(model).status[1, 6] == "not identifiable"
    assert model.summary_["cells"]["not identifiable"] == 18
    with pytest.warns(TdgWarning, match="54 rows in cells that are not identifiable"):
        assert np.isfinite(model.predict(everywhere(truth))).all()


def test_a_level_with_few_rows_is_weakly_identified():
    truth = small()
    keep = (truth.cells[:, 0] < 4) | (np.arange(len(truth.y)) % 40 == 0)
    table = status(TensorDG(GROUPS).fit(frame(truth)[keep], truth.y[keep]))
    assert table.status[5, 5] == "weakly identified"
    assert "g1 has fewer than 10 rows" in table.reason[5, 5]
    assert table.status[4, 4] == "completed"
    assert table.expected_rmse[5, 5] > table.expected_rmse[4, 4]


def test_says_when_no_cell_could_be_held_out():
    model = fitted(small(levels=(2, 2), arms=1, body=1))
    assert "no cell was held out" in said(model)
    assert model.summary_["candidates"][0] == {
        "method": "pooled", "weight": 1, "mse": None, "se": None, "se_difference": None,
    }  # fmt: skip


@pytest.mark.parametrize("seed", range(10))
def test_folds_keep_every_level_linked(seed):
    rng = np.random.default_rng(seed)
    cells = np.argwhere(rng.random((9, 6)) < 0.4)
    design = np.hstack([np.eye(9)[cells[:, 0]], np.eye(6)[cells[:, 1]]])
    fold = cell_folds(cells, (9, 6), rng.permutation(len(cells)), 3)
    assert (fold >= 0).any()
    for k in range(3):
        assert np.linalg.matrix_rank(design[fold != k]) == np.linalg.matrix_rank(design)


def test_an_unseen_level_is_an_error_unless_averaging_is_chosen():
    truth = small()
    model, rows = fitted(truth), everywhere(truth, 1).query("g2 == 4")
    rows[rows.columns[2:]] = 1.0
    with pytest.raises(InputError, match=r"The level '9' of 'g1' \(row 1\) was never seen"):
        model.predict(rows.assign(g1=9))
    model.set_params(unseen_levels="average")
    with pytest.warns(TdgWarning, match="5 rows with a missing or unseen level"):
        lower, upper = model.predict_interval(rows.assign(g1=9))
    completed = fitted(truth).predict(rows)
    np.testing.assert_allclose((lower + upper) / 2, completed.mean(), atol=0.05)
    assert ((lower < completed) & (completed < upper)).all()


def test_the_level_of_an_interval_is_checked():
    with pytest.raises(InputError, match="between 0 and 1"):
        fitted(small(), "pooled").predict_interval(frame(small()), 95)
