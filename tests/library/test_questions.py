"""Means, contrasts and plans, against predictions, least squares and planted truth."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from matplotlib.figure import Figure

from library.cohorts import GROUPS, METHODS, everywhere, fitted, frame, only, small
from tdg import InputError, TdgWarning, TensorDG, load
from tdg.questions.plan import _Errors

TRUTH = small(imbalance=0.5)
X = frame(TRUTH)
KINDS = {
    "linear": (TRUTH.y, {}),
    "binomial": (TRUTH.y + X.g1.to_numpy() > 3, {"family": "binomial"}),
    "poisson": (np.random.default_rng(0).poisson(np.exp(TRUTH.y / 3)), {"family": "poisson"}),
    "log": (np.exp(TRUTH.y / 3), {"log_response": True}),
    "splines": (TRUTH.y + X.x1.to_numpy() ** 2, {"nonlinear": "splines"}),
    "boosted": (TRUTH.y + X.x1.to_numpy() ** 2, {"nonlinear": "boosted"}),
}


@pytest.fixture(scope="module")
def model():
    return fitted(TRUTH, cv=3)


@pytest.mark.parametrize("kind", KINDS)
def test_means_and_slopes_are_averages_of_predictions(kind, tmp_path):
    y, settings = KINDS[kind]
    TensorDG(GROUPS, "additive", cv=2, **settings).fit(X, y).save(tmp_path)
    model, over = load(tmp_path), X[:50].assign(x1=lambda x: x.x1 + 1)
    for rows, given in ((X, None), (over, over.drop(columns=GROUPS))):
        means = model.cell_means(given).set_index(GROUPS)
        for cell in [(1, 2), (5, 5)]:
            expected = model.predict(rows.assign(g1=cell[0], g2=cell[1])).mean()
            assert means["mean"][cell] == pytest.approx(expected)
        assert ((means.lower < means["mean"]) & (means["mean"] < means.upper)).all()
    own = model.cell_means(X, by="g1", own_rows=True)
    np.testing.assert_allclose(own["mean"], X.assign(p=model.predict(X)).groupby("g1").p.mean())
    if kind != "boosted":  # which has steps, and no slope
        moved = [
            [model.predict(over.assign(g1=g, g2=1, x2=over.x2 + h)).mean() for h in (0.01, -0.01)]
            for g in (1, 2)
        ]
        slopes = np.diff(moved)[:, 0] / -0.02
        found = model.contrast((1, 1), (2, 1), over, "x2").estimate[0]
        assert found == pytest.approx(slopes[0] - slopes[1], rel=0.02, abs=1e-3)


def test_a_contrast_between_levels_is_that_of_least_squares_for_main_effects():
    rows = frame(small(rows=400))
    y = rows.x1.to_numpy() + 3 * rows.g1.to_numpy() - 2 * rows.g2.to_numpy()
    y += np.random.default_rng(0).standard_normal(len(y))
    peer = smf.ols("y ~ C(g1) + C(g2) + x1 + x2 + x3 + x4 + x5", rows.assign(y=y)).fit()
    found = TensorDG(GROUPS, "pooled").fit(rows, y).contrast({"g1": 4}, "g1=1").iloc[0]
    assert found.estimate == pytest.approx(peer.params["C(g1)[T.4]"], abs=1e-3)
    assert 1 / 1.3 < found.std_error / peer.bse["C(g1)[T.4]"] < 2
    assert (found.a, found.b, found.status) == ("g1=4", "g1=1", "completed")


def test_post_stratification_takes_weights_in_any_form(model):
    cells = model.cell_means().assign(people=lambda c: c.g2**2)
    expected = cells.groupby("g1").apply(lambda c: np.average(c["mean"], weights=c.people))
    for weights in (
        cells[[*GROUPS, "people"]],
        cells.groupby("g2").people.first(),
        {f"g2={level}": level**2 for level in range(1, 6)},
        cells.people.to_numpy().reshape(5, 5),
    ):
        np.testing.assert_allclose(model.cell_means(by=["g1"], weights=weights)["mean"], expected)
    census = everywhere(TRUTH).assign(people=lambda c: c.g2)
    overall = model.cell_means(census, [], "people", own_rows=True)["mean"]
    assert overall.item() == pytest.approx(np.average(model.predict(census), weights=census.people))


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda m: m.contrast((1,), (2, 2)), "is no cell"),
        (lambda m: m.contrast("1:9", "1:2"), "9"),
        (lambda m: m.contrast((1, 2), "1:2"), "the same cells"),
        (lambda m: m.contrast((1, 1), (1, 2), term="x11"), "Did you mean 'x1'"),
        (lambda m: m.cell_means(by="g3"), "no column 'g3'"),
        (lambda m: m.cell_means(level=95), "between 0 and 1"),
        (lambda m: m.cell_means(own_rows=True), "need rows in 'over'"),
        (lambda m: m.cell_means(X, "g1", np.ones((5, 5)), own_rows=True), "no rows of its own"),
        (
            lambda m: m.cell_means(weights=pd.DataFrame({"g1": [1, 1], "n": [1, 2]})),
            "more than once",
        ),
        (lambda m: m.plan(0), "buys no row"),
        (lambda m: m.plan(10, costs={"g1=1": 0}), "costs above zero"),
    ],
)
def test_a_question_that_cannot_be_answered_says_why(model, ask, message):
    with pytest.raises(InputError, match=message):
        ask(model)


def test_a_plans_gains_are_those_of_conditioning_a_normal():
    rng = np.random.default_rng(0)
    errors = _Errors(rng.normal(size=(6, 3)), *rng.uniform(0.1, 1, (2, 6)), 2.0)
    prior, targets = errors.shared @ errors.shared.T + np.diag(errors.own), rng.random(6)

    def variances(rows):
        return np.diagonal(np.linalg.inv(np.linalg.inv(prior) + np.diag(rows * errors.precision)))

    rows = np.array([0, 3.0, 0, 1, 0, 0])
    np.testing.assert_allclose(errors.given(rows)[2], variances(rows))
    gains = [2 * targets @ (variances(rows) - variances(rows + 5 * one)) for one in np.eye(6)]
    np.testing.assert_allclose(errors.gains(rows, np.full(6, 5.0), targets), gains)


def test_a_plan_keeps_to_its_budget_costs_and_targets(model):
    plan = model.plan(200, exclude=["g1=5", (4, 4)], costs={"g2=5": 4})
    assert 196 < plan.cost.sum() <= 200
    assert (plan.cost == plan.rows * np.where(plan.g2 == 5, 4, 1)).all()
    assert not ((plan.g1 == 5) | ((plan.g1 == 4) & (plan.g2 == 4))).any()
    assert plan.gain.sum() == pytest.approx(1 - plan.attrs["mse_after"] / plan.attrs["mse_before"])
    assert tuple(model.plan(100, targets=[(5, 4)]).loc[0, GROUPS]) == (5, 4)


def test_a_plan_links_the_parts_of_a_split_grid():
    blocks = np.kron(np.eye(2), np.ones((3, 3))).astype(bool)
    model = fitted(only(small(levels=(6, 6), body=6), blocks), cv=2)
    first = model.plan(40).iloc[0]
    assert first.links
    assert not blocks[first.g1 - 1, first.g2 - 1]
    with pytest.warns(TdgWarning, match="18 cells would still not be identifiable"):
        model.plan(40, exclude=[tuple(cell + 1) for cell in np.argwhere(~blocks)])


def test_a_transferred_model_answers_for_its_new_level(model):
    adapted = model.transfer(X[:60].assign(g1=9), TRUTH.y[:60])
    assert len(adapted.cell_means()) == 30
    assert (
        adapted.contrast("g1=9", "g1=1").std_error[0] > model.contrast("g1=2", "g1=1").std_error[0]
    )
    assert adapted.plan(50).rows.sum() == 50


def test_a_run_of_format_1_gives_what_it_can():
    old = load(Path(__file__).parents[1] / "saved_runs" / "format-1" / "run")
    assert old.cell_means().std_error.gt(0).all()
    levels = [{"g1": level} for level in old.levels_[0][:2]]
    with pytest.warns(TdgWarning, match="Refit to get one"):
        found = old.contrast(*levels).iloc[0]
    assert np.isfinite(found.estimate)
    assert np.isnan(found.std_error)
    with pytest.raises(InputError, match="format 1"):
        old.plan(100)


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
@pytest.mark.parametrize("method", METHODS)
def test_a_response_and_groups_alone_are_a_model(method, family, tmp_path):
    x = frame(small(rows=100))[GROUPS]
    mean = 0.1 * x.g1.to_numpy() + 0.05 * x.g2.to_numpy()
    y = np.random.default_rng(0).random(len(x)) < mean
    model = TensorDG(GROUPS, method, cv=2, family=family).fit(x, y)
    assert model.coef_.shape == (0, 5, 5)
    assert np.abs(model.predict(x) - mean).mean() < 0.06
    assert model.cell_means().std_error.between(0, np.inf if method == "spectral" else 0.3).all()
    if method == "auto":
        model.report(tmp_path / "a.html")
        assert "explain nothing" not in (tmp_path / "a.html").read_text(encoding="utf-8")


def test_a_notebook_shows_the_verdict_and_labels_stay_text(tmp_path):
    rows = X.assign(g1=X.g1.map("<b>$x^{}$".format))
    model = TensorDG(GROUPS, "additive", cv=2)
    assert "cells have rows" not in model._repr_html_()
    model.fit(rows, TRUTH.y).report(tmp_path / "report.html")
    for page in (
        model._repr_mimebundle_()["text/html"],
        (tmp_path / "report.html").read_text("utf-8"),
    ):
        assert "21 of 25 cells have rows" in page
        assert "&lt;b&gt;$x^1$" in page
        assert "<b>$" not in page
    figures = model.figures()
    assert {"means", "residuals", "inclusion", "spectra", "coefficients"} == figures.keys()
    assert all(isinstance(figure, Figure) for figure in figures.values())


@pytest.mark.parametrize("others", [0, 4])
def test_a_slope_that_differs_by_cell_keeps_its_error_beside_features_that_do_not(others):
    rng = np.random.default_rng(0)
    x = pd.DataFrame(rng.standard_normal((800, 1 + others))).add_prefix("x")
    x["site"] = np.arange(800) % 4
    y = (3 + x.site) * x.x0 + rng.standard_normal(800)
    found = TensorDG(["site"], "additive").fit(x, y).contrast((3,), (0,), term="x0").iloc[0]
    assert found.std_error == pytest.approx(np.sqrt(2 / 200), rel=0.25)
