"""Accuracy and invariances of the refined, additive, pooled and stacked estimators."""

from dataclasses import replace
from functools import reduce

import numpy as np
import pandas as pd
import pytest
from scipy import optimize
from sklearn.linear_model import LinearRegression

from benchmarks.accuracy import cramer_rao
from library.cohorts import GROUPS, METHODS, everywhere, fitted, frame, fresh, only, said, small
from tdg import TensorDG, simulate
from tdg.algebra import ridge
from tdg.algebra.tensor import CellTensor, every_cell
from tdg.completion.cells import CellData
from tdg.evaluation import adge
from tdg.mixed.own_effects import shrinkage
from tdg.mixed.whitening import whiten
from tdg.settings import Columns, Settings
from tdg.simulation import draw_rows
from tdg.stages.graph import Executor, fit_graph
from tdg.stages.ingest import ingest
from tdg.table.source import from_table
from tdg.validation import weights as stacking


def with_coef(truth, coef, seed=5):
    x, y = draw_rows(coef, truth.cells, np.random.default_rng(seed))
    return replace(truth, coef=coef, x=x, y=y)


def weights(model):
    return {score["method"]: score["weight"] for score in model.summary_["candidates"]}


@pytest.mark.parametrize(
    ("options", "factor"), [({}, 1.10), ({"features": 400, "sparsity": 20, "rows": 150}, 1.25)]
)
def test_auto_is_near_the_cramer_rao_bound(options, factor):
    truths = [simulate(**options, seed=seed) for seed in range(3)]
    errors = [adge(fitted(t).coef_, t.coef, t.observed) for t in truths]
    assert np.mean(errors) <= factor * np.mean([cramer_rao(t) for t in truths])


def test_refined_completes_cells_missing_at_random():
    whole = small(levels=(8, 8), body=8, features=8, rows=60)
    truth = only(whole, np.random.default_rng(0).random((8, 8)) < 0.55)
    model = fitted(truth, "refined", cv=0)
    assert adge(model.coef_, truth.coef, truth.observed) < 1.3 * cramer_rao(truth)


def test_refined_uses_cells_with_fewer_rows_than_features():
    truth = small(levels=(8, 8), arms=6, body=6, features=20, rows=15)
    model = fitted(truth, "refined", screening=False, cv=0)
    assert adge(model.coef_, truth.coef, truth.observed) < 1.5 * cramer_rao(truth)


def test_additive_recovers_additive_slopes_and_auto_notices():
    rng = np.random.default_rng(0)
    coef = rng.normal(size=(12, 8, 1)) + rng.normal(size=(12, 1, 8))
    truth = with_coef(simulate(features=12, rows=100), coef)
    for method in ("additive", "auto"):
        assert adge(fitted(truth, method).coef_, coef, truth.observed) < 0.3


def test_pooled_is_least_squares_with_dummies_when_rows_abound():
    base = small(rows=2_000)
    truth = with_coef(base, np.broadcast_to(np.arange(1.0, 6)[:, None, None], base.coef.shape))
    y = truth.y + truth.cells @ [1.0, -2.0] + (truth.cells[:, 0] == 2)

    def dummies(x):
        return pd.get_dummies(x, columns=GROUPS, drop_first=True)

    expected = LinearRegression().fit(dummies(frame(truth)), y).predict(dummies(everywhere(truth)))
    model = TensorDG(GROUPS, "pooled", cv=0).fit(frame(truth), y)
    np.testing.assert_allclose(model.predict(everywhere(truth)), expected, atol=1e-3)


def test_lanczos_ridge_solves_the_normal_equations_near_the_exact_penalty():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((600, 900))
    y, gram = x @ rng.normal(0, 0.04, 900) + rng.standard_normal(600), x.T @ x
    target = ridge.NormalEquations(x.T @ y, y @ y, np.trace(gram), 600)
    (fit,) = ridge.iterative(lambda vectors, _: gram @ vectors, [target])
    np.testing.assert_allclose(
        fit.coef, np.linalg.solve(gram + fit.penalty * np.eye(900), x.T @ y), atol=1e-7
    )
    assert 0.5 < fit.penalty / ridge.exact(gram, target).penalty < 2


@pytest.mark.parametrize("features", [150, 700])
def test_a_dense_weak_signal_survives_screening(features):
    base = small(features=features, rows=80)
    slopes = np.random.default_rng(0).normal(0, features**-0.5, features)
    truth = with_coef(base, np.broadcast_to(slopes[:, None, None], base.coef.shape))
    for method in ("auto", "additive"):
        assert adge(fitted(truth, method).coef_, truth.coef, truth.observed) < 0.7


def test_auto_leans_to_the_pooled_model_when_cells_do_not_differ():
    base = small()
    shares = []
    for seed in range(5):
        truth = with_coef(base, np.ones_like(base.coef), seed)
        model, pooled = fitted(truth), fitted(truth, "pooled")
        x, y = fresh(truth, np.argwhere(~truth.observed), 2_000)
        assert np.mean((model.predict(x) - y) ** 2) < 1.02 * np.mean((pooled.predict(x) - y) ** 2)
        shares.append(weights(model)["pooled"])
    assert np.mean(shares) > 0.25


def test_the_simplex_solution_agrees_with_a_general_optimiser():
    for seed in range(20):
        residuals = np.random.default_rng(seed).standard_normal((3, 4)) + 1
        mean = residuals @ residuals.T
        found = optimize.minimize(
            lambda w, mean=mean: w @ mean @ w, np.ones(3) / 3, bounds=[(0, 1)] * 3, tol=1e-12,
            constraints={"type": "eq", "fun": lambda w: w.sum() - 1},
        )  # fmt: skip
        np.testing.assert_allclose(stacking.least_error(mean), found.x, atol=1e-4)


def test_a_fold_learns_nothing_from_its_held_out_responses():
    """Whatever fold 1 fits, screening included, leaves its cells' residuals as y moves them."""
    truth, settings = small(features=60, sparsity=4), Settings(method="auto")
    run, columns = Executor(settings), Columns(groups=GROUPS, response="y")

    def stages(y):
        cohort = run(ingest, from_table(replace(truth, y=y).table()), columns)
        found = fit_graph(run, cohort, 2)
        return found.statistics, found.fits[1][0]

    before, held = stages(truth.y)
    cells = before.cells[held.cells]
    rows = (truth.cells[:, None] == cells).all(axis=2).any(axis=1)
    spurious = np.flatnonzero(~truth.coef.any(axis=(1, 2)))[0]
    after, moved = stages(truth.y + 30 * rows * truth.x[:, spurious])
    np.testing.assert_array_equal(after.folds.of_cell, before.folds.of_cell)
    assert spurious in after.supports[0]
    np.testing.assert_array_equal(after.supports[1], before.supports[1])
    shift = [30 * truth.x[(truth.cells == cell).all(axis=1), spurious].mean() for cell in cells]
    was, now = (h.bias * s.scaling.scale[-1] for s, h in ((before, held), (after, moved)))
    np.testing.assert_allclose(now - was, np.tile(shift, (4, 1)).T, atol=2e-3)


def test_reported_error_is_not_flattered_by_screening_noise():
    truth = small(features=400, rows=20)
    noise = np.random.default_rng(0).standard_normal(len(truth.y))
    scores = TensorDG(GROUPS, alpha=0.1).fit(frame(truth), noise).summary_["candidates"]
    assert min(score["mse"] for score in scores) > 0.97 * noise.var()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("features", [5, 60])
def test_order_names_units_and_origins_do_not_change_predictions(method, features):
    truth = small(features=features, sparsity=4, imbalance=0.3)
    order = np.random.default_rng(0).permutation(len(truth.y))

    def changed(x):
        names = {"g1": x.g1.map(dict(enumerate("caebd", start=1))), "g2": -x.g2}
        return x.assign(**names, x1=x.x1 * 1e8, x2=x.x2 * -1e-8, x3=x.x3 + 1e5)

    expected = fitted(truth, method).predict_interval(everywhere(truth))
    model = TensorDG(GROUPS, method).fit(
        changed(frame(truth)).iloc[order], 1e3 * truth.y[order] - 7e4
    )
    found = np.array(model.predict_interval(changed(everywhere(truth))))
    np.testing.assert_allclose((found + 7e4) / 1e3, expected, atol=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_weight_two_is_a_duplicated_row(method):
    truth = small()
    weight = np.random.default_rng(0).integers(1, 3, len(truth.y))
    rows = np.repeat(np.arange(len(weight)), weight)
    weighted = TensorDG(GROUPS, method).fit(frame(truth), truth.y, weight)
    repeated = TensorDG(GROUPS, method).fit(frame(truth).iloc[rows], truth.y[rows])
    np.testing.assert_allclose(weighted.coef_, repeated.coef_, atol=1e-7)


def test_survey_weights_have_no_scale_and_enter_least_squares():
    truth = small(levels=(2, 2), ranks=(3, 2, 2))
    weight = np.random.default_rng(0).lognormal(size=len(truth.y))
    model = TensorDG(GROUPS, "spectral", (4, 2, 2), cv=0).fit(frame(truth), truth.y, 1e5 * weight)
    rows = (truth.cells == (1, 0)).all(axis=1)
    own = LinearRegression().fit(truth.x[rows], truth.y[rows], weight[rows])
    assert "survey weights" in said(model)
    np.testing.assert_allclose(model.coef_[:, 1, 0], own.coef_, atol=0.02)
    big, unit = (TensorDG(GROUPS).fit(frame(truth), truth.y, w) for w in (1e5 * weight, weight))
    np.testing.assert_allclose(big.coef_table().std_error, unit.coef_table().std_error, rtol=1e-6)


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("features", [0, 1, 2, 9])
def test_the_shrinkage_of_own_effects_is_the_plain_inverse(features, intercept):
    rng = np.random.default_rng(features)
    rows = rng.standard_normal((4, 6, features + 1))  # some cells have fewer rows than features
    mean = rng.standard_normal((4, features + 1)) * intercept
    cells = CellData(np.arange(4)[:, None], (4,), np.full(4, 6.0), rows.mT @ rows, mean, intercept)
    data, own, noise = whiten(cells), np.array([2.0, 1e-6, 0.3]), rng.uniform(0.1, 2, 4)
    root = np.sqrt(own[data.parts])
    plain = np.eye(len(root)) + np.outer(root, root) * data.gram / noise[:, None, None]
    found = shrinkage(data, own, noise)
    np.testing.assert_allclose(found, np.linalg.inv(plain), atol=1e-12)


@pytest.mark.parametrize("precision", [np.float32, np.float64])
@pytest.mark.parametrize("seed", range(4))
def test_lanczos_ridge_finds_the_exact_evidence_with_far_more_features_than_rows(seed, precision):
    rng = np.random.default_rng(seed)
    x, y = rng.standard_normal((300, 2_400)).astype(precision), rng.standard_normal(300)
    target = ridge.NormalEquations(y @ x, y @ y, np.square(x, dtype=float).sum(), len(y))
    (fit,) = ridge.iterative(
        lambda vectors, _: (x.T @ (x @ vectors.astype(precision))).astype(float),
        [target],
        single=precision is np.float32,
    )
    values, vectors = np.linalg.eigh(x.astype(float) @ x.T)
    variances = 1 + np.geomspace(1e-8, 1e4, 200)[:, None] * values
    left = (np.square(y @ vectors) / variances).sum(axis=1) / (y @ y)
    exact = -(len(y) * np.log(left) + np.log(variances).sum(axis=1)).min()
    assert fit.evidence == pytest.approx(exact, abs=0.5, rel=0.3)  # the probe is random


@pytest.mark.parametrize(("shape", "count"), [((5,), 3), ((4, 3), 10), ((12, 9, 5), 20)])
def test_products_of_a_cell_tensor_are_sums_over_its_cells(shape, count):
    rng = np.random.default_rng(0)
    cells, values = rng.permutation(every_cell(shape))[:count], rng.standard_normal((count, 2))
    matrices = [rng.standard_normal((size, 2 + t)) for t, size in enumerate(shape)]
    for but in (None, *range(len(shape))):
        each = [np.eye(len(matrix)) if t == but else matrix for t, matrix in enumerate(matrices)]
        rows = [values, *(matrix[cells[:, t]] for t, matrix in enumerate(each))]
        naive = sum(reduce(np.multiply.outer, vectors) for vectors in zip(*rows, strict=True))
        assert np.allclose(CellTensor(values, cells, shape).times(matrices, but), naive)
