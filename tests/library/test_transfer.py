"""TensorTL against the paper's baselines, and on new levels."""

from dataclasses import replace

import numpy as np
import pytest
from sklearn.linear_model import Lasso

from library.cohorts import everywhere, fitted, fresh, only, small
from tdg import TdgWarning, load, simulate
from tdg.evaluation import cell_lasso, cell_ols, meta_lm, tle

CELL = (7, 7)


@pytest.fixture(scope="module")
def truth():
    return simulate()


@pytest.fixture(scope="module")
def source(truth):
    return fitted(truth)


def target(truth, gamma, rows, seed):
    coef = truth.coef.copy()
    coef[:, *CELL] = gamma
    return fresh(truth, [CELL], rows, seed, coef)


def errors(truth, source, shift, draws=12):
    basis = np.linalg.svd(truth.coef.reshape(60, -1))[0][:, :6]  # Meta-LM* at its very best
    found = []
    for seed in range(draws):
        gamma = shift(truth.coef[:, *CELL].copy(), np.random.default_rng(seed))
        frame, y = target(truth, gamma, 150, 100 + seed)
        x, adapted = frame.to_numpy()[:, 2:], source.transfer(frame, y).coef_[:, *CELL]
        fits = [
            adapted,
            source.coef_[:, *CELL],
            cell_ols(x, y),
            cell_lasso(x, y),
            meta_lm(basis, x, y),
        ]
        found.append([tle(fit, gamma) for fit in fits])
    return dict(
        zip(["transfer", "source", "ols", "lasso", "meta"], np.mean(found, axis=0), strict=True)
    )


def test_without_a_shift_transfer_does_no_harm(truth, source):
    error = errors(truth, source, lambda beta, rng: beta)
    assert error["transfer"] <= 1.1 * error["source"] < error["ols"]


def test_three_shifted_coefficients_are_corrected(truth, source):
    def shift(beta, rng):
        beta[rng.choice(60, 3, replace=False)] += rng.normal(0, 0.5, 3)
        return beta

    error = errors(truth, source, shift)
    assert error["transfer"] < min(error["ols"], error["meta"], error["source"])


@pytest.mark.parametrize("real", [3, 60])
def test_an_unrelated_target_costs_no_more_than_its_own_lasso(truth, source, real):
    error = errors(
        truth, source, lambda _, rng: rng.standard_normal(60) * (np.arange(60) < real), 6
    )
    assert error["transfer"] <= 1.1 * error["lasso"]


def test_the_correction_is_algorithm_3s_lasso():
    truth = small(features=20, rows=100)
    source = fitted(truth, "spectral", fit_intercept=False, standardize=False, cv=0)
    frame, y = fresh(truth, [(4, 4)], 80)
    y, weight = y + frame.x3, np.random.default_rng(0).lognormal(0, 0.5, 80)
    adapted = source.transfer(frame, y.to_numpy(), weight)
    (record,) = adapted.summary_["adaptations"]
    lasso = Lasso(record["alpha"] / 2, fit_intercept=False, tol=1e-10)
    lasso.fit(frame.to_numpy()[:, 2:], y - source.predict(frame), weight)
    np.testing.assert_allclose((adapted.coef_ - source.coef_)[:, 4, 4], lasso.coef_, atol=1e-3)
    assert record["moved"]["x3"] == pytest.approx(lasso.coef_[2], abs=1e-3)


def test_the_correction_reaches_dropped_features_and_leaves_the_rest_alone(tmp_path):
    truth = small(features=100, sparsity=4)
    source = fitted(truth)
    before, dropped = source.coef_, np.flatnonzero(~source.support_)[0]
    frame, y = fresh(truth, [(4, 4)], 60)
    source.transfer(frame, y + 2 * frame.to_numpy()[:, 2 + dropped]).save(tmp_path)
    adapted = load(tmp_path)
    assert adapted.coef_[dropped, 4, 4] == pytest.approx(2, abs=0.5)
    np.testing.assert_array_equal(source.coef_, before)
    np.testing.assert_allclose(adapted.coef_[:, :4], before[:, :4], atol=1e-12)
    assert adapted.cell_table().status.iloc[-1] == "observed"
    assert (adapted.coef_table().query("g1 == g2 == 5").std_error > 0).all()


@pytest.mark.parametrize("rows", [1, 2, 5, 10, 20])
def test_a_few_rows_are_safe(truth, source, rows):
    x, y = fresh(truth, [CELL], 2_000)
    adapted = [source.transfer(*fresh(truth, [CELL], rows, seed)) for seed in range(2, 12)]
    error = np.mean([(model.predict(x) - y) ** 2 for model in adapted])
    assert error < 1.1 * np.mean((source.predict(x) - y) ** 2)


def test_a_shifted_mean_is_followed_from_three_rows(truth, source):
    x, y = fresh(truth, [CELL], 3)
    assert source.transfer(x, y + 50).intercept_[CELL] == pytest.approx(50, abs=2)


def test_says_when_the_source_was_dropped(truth, source):
    x, y = target(truth, np.eye(60)[0], 60, 0)
    with pytest.warns(TdgWarning, match="did not help in '8 × 8'"):
        source.transfer(x, y)


@pytest.mark.parametrize("level", [0, 7])
def test_a_new_level_is_predicted_in_its_other_cells(level):
    whole = simulate(features=20, body=8, rows=150)
    known = np.ones((8, 8), bool)
    known[level] = False
    x, y = fresh(whole, [(level, j) for j in range(3)], 50)
    source = fitted(only(whole, known))
    adapted = source.transfer(x, y)
    error = tle(adapted.coef_[:, level, 3:], whole.coef[:, level, 3:])
    known[level, :3] = True
    pooled = fitted(only(whole, known), "pooled")
    assert error < 0.5 * tle(pooled.coef_[:, level, 3:], whole.coef[:, level, 3:])
    assert adapted.levels_[0] == list(range(1, 9))
    old = everywhere(whole).query(f"g1 != {level + 1}")
    np.testing.assert_allclose(adapted.predict_interval(old), source.predict_interval(old))
    x, y = fresh(whole, [(level, j) for j in range(3, 8)], 400, seed=2)
    lower, upper = adapted.predict_interval(x)
    assert 0.91 < np.mean((lower < y) & (y < upper)) < 0.99


def test_new_levels_in_both_columns_from_one_row():
    truth = small()
    x, y = fresh(truth, [(0, 0)], 1)
    adapted = fitted(truth).transfer(x.assign(g1="new", g2=0), y)
    assert np.isfinite(adapted.coef_table().std_error).all()
    assert (
        adapted.cell_table().query("g1 == 'new' and g2 == 1").status.item() == "weakly identified"
    )


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_long_target_is_condensed_without_changing_the_answer(family, monkeypatch):
    truth, rng = small(rows=100), np.random.default_rng(0)

    def response(y):
        return y if family == "gaussian" else rng.poisson(np.exp(np.asarray(y) / 4))

    source = fitted(replace(truth, y=response(truth.y)), "additive", cv=0, family=family)
    frame, y = fresh(truth, [(4, 4), (0, 1), (2, 2)], 3_000)
    frame, y = frame[:6_040].copy(), response(y + 2 * frame.x3.to_numpy())[:6_040]
    frame.loc[frame.g1 == 5, "g1"] = 9  # a new level
    weight = rng.lognormal(0, 0.5, len(y))
    whole = source.transfer(frame, y, weight)
    monkeypatch.setattr("tdg.transfer.target._MOST_VALUES", 0)
    condensed = source.transfer(frame, y, weight)
    assert [a["rows"] for a in condensed.summary_["adaptations"]] == [3_000, 40, 3_000]
    assert not np.array_equal(condensed.coef_, whole.coef_)
    # The Lasso's folds are drawn anew, so its penalty may differ by a step or two.
    np.testing.assert_allclose(condensed.coef_, whole.coef_, atol=0.02)
    bounds = [model.predict_interval(frame[::500]) for model in (condensed, whole)]
    np.testing.assert_allclose(*bounds, atol=0.1 if family == "gaussian" else 1)


def test_a_code_for_missing_in_the_targets_response_is_named():
    truth = small()
    frame, y = fresh(truth, [(4, 4)], 60)
    y[[7, 30]] = -999
    with pytest.warns(TdgWarning) as caught:
        fitted(truth, "pooled", cv=0).transfer(frame, y)
    assert any("'y' is -999 in 2 rows (first: row 8)" in str(w.message) for w in caught)
