"""The dense model, against a naive GBLUP and against planted effects of every marker."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse, special

from library.cohorts import fitted, said, small
from tdg import TensorDG, load
from tdg.covariances.base import COMMON
from tdg.dense import rows as dense_rows
from tdg.dense.effects import FeatureEffect, SubjectEffect
from tdg.dense.features import InMemory, grids
from tdg.dense.solver import Learner, RowModel
from tdg.stages import screen

GROUPS = ["site", "year"]


def trial(lines=150, markers=200, sites=3, large=0.0, own=0.0, seed=0):
    """Each line in each cell, with its true value. Marker effects are common, or a site's own."""
    rng = np.random.default_rng(seed)
    calls = rng.binomial(2, 0.5, (lines, markers)) * 1.0
    effects = rng.standard_normal((1 + sites, markers)) / np.sqrt(markers / 2)
    effects[0, :3] += large
    index = pd.MultiIndex.from_product([range(sites), range(2), range(lines)])
    plots = index.to_frame(index=False, name=[*GROUPS, "line"])
    x = calls[plots.line] - 1
    value = x @ effects[0] + 0.6 * np.vecdot(x, effects[1 + plots.site]) + 2 * plots.site.values
    noise = own * rng.standard_normal(lines)[plots.line] + 0.7 * rng.standard_normal(len(plots))
    markers = pd.DataFrame(calls).add_prefix("m")
    return plots.join(markers, on="line"), value, value + noise


def planted_blup(x, y, old, own=0.0):
    """The best linear prediction, from the covariance of all rows under the planted variances."""
    calls = x.filter(like="m").to_numpy() - 1
    same_site, same_line = (np.equal.outer(*[x[c].to_numpy()] * 2) for c in ("site", "line"))
    genetic = calls @ calls.T / (calls.shape[1] / 2) * (1 + 0.36 * same_site)
    rows = genetic + own**2 * same_line + 0.49 * np.eye(len(x))
    weights = np.linalg.solve(rows[np.ix_(old, old)], (y - 2 * x.site)[old])
    return 2 * x.site + genetic[:, old] @ weights


def small_model(seed=0):
    rng = np.random.default_rng(seed)
    x, unit, cell = rng.standard_normal((30, 8)) / 3, rng.integers(30, size=90), np.arange(90) % 3
    root = COMMON.root(np.arange(3)[:, None])
    features = FeatureEffect(InMemory(list(grids(x, unit, cell)), 90, 3), [root], 1.0)
    features.loadings = rng.standard_normal((3, 1))
    effects = [features, SubjectEffect(unit, cell, [root], 0.3)]
    weight, scale, noise = rng.uniform(0.5, 2, 90), np.array([1, 2, 0.5]), np.array([1, 0.3, 2])
    return RowModel(cell, weight, True, effects, scale, noise), x[unit], unit


def test_the_solver_gives_the_generalised_least_squares_of_the_written_out_covariance():
    model, x, unit = small_model()
    cell, loadings = model.cell, model.effects[0].loadings
    between = 0.5 + 0.5 * np.eye(3) + loadings @ loadings.T
    effects = x @ x.T * between[np.ix_(cell, cell)] + 0.3 * np.equal.outer(unit, unit)
    rows = effects * np.outer(*[model.scale[cell]] * 2) + np.diag(model.noise[cell] / model.weight)
    inverse, ones, y = np.linalg.inv(rows), np.eye(3)[cell], np.sin(np.arange(90.0))
    projection = inverse - inverse @ ones @ np.linalg.solve(
        ones.T @ inverse @ ones, ones.T @ inverse
    )
    solution, converged = model.solve(model.whitened(y), None, 1e-12)
    assert converged
    found = (model.gain * solution)[:, 0]
    np.testing.assert_allclose(found, model.scale[cell] * (projection @ y), atol=1e-9)


def test_the_learned_variances_are_those_that_were_planted():
    rng, lines = np.random.default_rng(0), 600
    x = rng.standard_normal((lines, 150)) / np.sqrt(150)
    unit, cell = np.tile(np.arange(lines), 4), np.arange(4).repeat(lines)
    slopes = rng.standard_normal(150) + 0.5 * rng.standard_normal((4, 150))
    y = np.vecdot(x[unit], slopes[cell]) + 0.7 * rng.standard_normal(lines)[unit]
    y += 0.5 * rng.standard_normal(len(y))
    root = COMMON.root(np.arange(4)[:, None])
    features = FeatureEffect(InMemory(list(grids(x, unit, cell)), len(y), 4), [root], 0.4)
    subjects, ones = SubjectEffect(unit, cell, [root], 0.1), np.ones(4)
    model = RowModel(cell, np.ones(len(y)), True, [features, subjects], ones, ones)
    signs = rng.choice([-1.0, 1.0], (len(y), 8))
    Learner(model, y, signs, lines * ones, is_known=False).run(25)
    found = [*features.variances, *subjects.variances, model.noise.mean()]
    np.testing.assert_allclose(found, [1, 0.25, 0.49, 0.25], rtol=0.25)


def test_auto_comes_near_the_planted_blup_and_states_its_error_for_each_kind():
    x, value, y = trial(lines=400, own=0.5)
    old = (x.line < 120).to_numpy() & ((x.site < 2) | (x.year == 0))
    model = TensorDG(GROUPS, subject="line", cv=3).fit(x[old], y[old])
    ours, best = (
        ((found - value) ** 2)[x.line >= 120].mean()
        for found in (model.predict(x), planted_blup(x, y, old, own=0.5))
    )
    assert ours < 1.12 * best
    errors = {error["kind"]: error for error in model.summary_["errors"]}
    new = (x.line >= 120) & (x.site < 2)
    assert errors["new subjects"]["weights"]["dense"] > 0.5
    true = np.mean((model.predict(x) - y)[new] ** 2)
    assert errors["new rows"]["mse"] < errors["new subjects"]["mse"] == pytest.approx(true, rel=0.3)
    assert 0.25 < errors["new subjects"]["correlation"] < errors["new rows"]["correlation"]
    lower, upper = model.predict_interval(x[new])
    assert 0.92 < np.mean((lower < y[new]) & (y[new] < upper)) < 0.98


def test_the_model_stays_linear_and_survives_saving(tmp_path):
    x, _, y = trial(lines=50, markers=80)
    old = (x.site < 2) | (x.year == 0)
    model = TensorDG(GROUPS, "dense", subject="line", cv=2).fit(x[old], y[old])
    slopes = model.coef_[:, x.site, x.year].T
    by_hand = model.intercept_[x.site, x.year] + np.vecdot(x[model.terms_].to_numpy(), slopes)
    np.testing.assert_allclose(model.predict(x), by_hand, atol=1e-9)
    assert slopes.all() and len(model.summary_["selected"]) < 5
    model.save(tmp_path)
    np.testing.assert_array_equal(load(tmp_path).predict_interval(x), model.predict_interval(x))


def test_a_few_large_effects_are_found_on_a_dense_background():
    x, value, y = trial(lines=500, markers=400, large=1.0)
    old = x.line < 150
    model = TensorDG(GROUPS, "dense", subject="line", cv=0).fit(x[old], y[old])
    assert set(model.summary_["selected"]) >= {"m0", "m1", "m2"}
    blind = planted_blup(x, y, old.to_numpy())
    assert np.mean((model.predict(x) - value)[~old] ** 2) < 0.7 * np.mean(
        (blind - value)[~old] ** 2
    )


def test_kernel_features_and_passes_give_the_same_fit(monkeypatch):
    x, _, y = trial(lines=40, markers=60)
    x = x.drop(columns="line")
    monkeypatch.setattr("tdg.dense.fit._SAMPLE_UNITS", 30)

    def predictions(table):
        return TensorDG([0, 1], "dense", cv=0).fit(table, y).predict(table)

    by_kernel = predictions(x)
    np.testing.assert_allclose(predictions(x.to_numpy()), by_kernel, atol=1e-6)
    monkeypatch.setattr(dense_rows, "_MOST_KERNEL", 0)
    np.testing.assert_allclose(predictions(x), by_kernel, atol=1e-5)
    monkeypatch.setattr(dense_rows, "_MOST_HELD", 0)
    np.testing.assert_allclose(predictions(x), by_kernel, atol=1e-5)


def test_order_names_units_and_sparse_storage_change_nothing():
    x, _, y = trial(lines=40, markers=60)
    x, order = x.drop(columns="line"), np.random.default_rng(0).permutation(len(y))
    model = TensorDG([0, 1], "dense", cv=0)
    expected = model.fit(x, y).predict(x)
    other = x.assign(site=9 - x.site, m0=2 - x.m0, m1=1e4 + 100 * x.m1)
    found = model.fit(other.iloc[order], 5 + 10 * y[order]).predict(other)
    np.testing.assert_allclose((found - 5) / 10, expected, atol=1e-5)
    matrix = sparse.csr_array(x.to_numpy())
    np.testing.assert_allclose(model.fit(matrix, y).predict(matrix), expected, atol=1e-5)


def test_probabilities_from_many_small_effects_with_missing_calls():
    x, value, _ = trial(lines=500, markers=100, sites=2)
    rng, chance = np.random.default_rng(1), special.expit(value - 1)
    y, old = rng.binomial(1, chance), x.line < 250
    x = x.mask((rng.random(x.shape) < 0.03) & x.columns.str.startswith("m"))
    model = TensorDG(GROUPS, "dense", family="binomial", cv=2, subject="line").fit(x[old], y[old])
    assert np.corrcoef(model.predict(x)[~old], chance[~old])[0, 1] > 0.7
    lower, upper = model.predict_interval(x[~old])
    assert 0.88 < np.mean((lower < chance[~old]) & (chance[~old] < upper)) < 0.995


def test_pointless_work_is_skipped_and_the_run_says_so(monkeypatch):
    model = fitted(small(features=80, sparsity=4), cv=2)
    assert "'dense' was skipped" in said(model)
    assert "dense" not in [score["method"] for score in model.summary_["candidates"]]
    monkeypatch.setattr(screen, "LARGE", 1)
    x, _, y = trial(lines=40, markers=60)
    model = TensorDG(GROUPS, cv=2).fit(x.drop(columns="line"), y)
    assert "Screening was skipped, as the 240 rows repeat only 40 sets" in said(model)


def test_a_wild_level_in_each_cell_does_not_decide_the_slopes():
    x, value, y = trial(lines=90, markers=100, sites=5)
    cell = 2 * x.site + x.year
    shifted, old = y + 30 * np.random.default_rng(0).standard_normal(10)[cell], cell < 9
    calm, wild = (TensorDG(GROUPS, subject="line", cv=3).fit(x[old], r[old]) for r in (y, shifted))
    found = [np.corrcoef(model.predict(x[~old]), value[~old])[0, 1] for model in (calm, wild)]
    assert found[1] > found[0] - 0.02 > 0.85


@pytest.mark.parametrize("method", ["pooled", "dense"])
def test_the_shared_kernel_gives_the_fits_that_the_features_give(monkeypatch, method):
    x, _, y = trial(lines=40, markers=610, sites=2, large=1.0)
    weight = np.random.default_rng(0).uniform(0.5, 2, len(y))
    model = TensorDG(GROUPS, method, alpha=0.5, cv=2, subject="line")
    by_kernel = model.fit(x, y, weight).coef_, model.summary_["candidates"][-1]["mse"]
    monkeypatch.setattr(screen, "shared_kernel", lambda *_: None)
    monkeypatch.setattr("tdg.mixed.pooled_ridge._EXACT_UP_TO", 610)
    expected = model.fit(x, y, weight).coef_
    # The two routes try other grids of penalties, a quarter apart.
    assert np.linalg.norm(by_kernel[0] - expected) < 0.02 * np.linalg.norm(expected)
    assert by_kernel[1] == pytest.approx(model.summary_["candidates"][-1]["mse"], rel=0.02)


def test_a_method_that_memorises_subjects_says_so():
    x, _, y = trial(lines=60, markers=70, own=2.0)
    for method in ("pooled", "dense"):
        model = TensorDG(GROUPS, method, subject="line", cv=3).fit(x, y)
        assert ("has memorised its subjects" in said(model)) == (method == "pooled")
