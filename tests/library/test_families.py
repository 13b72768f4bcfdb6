"""Yes/no, counts and logged responses, against statsmodels and planted truth."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import special
from sklearn.utils import estimator_checks

from benchmarks.accuracy import cramer_rao
from benchmarks.families import glm, planted
from library.cohorts import GROUPS, METHODS, everywhere, frame, fresh, said, small
from library.test_estimators import NOT_APPLICABLE
from tdg import InputError, TensorDG, TensorDGClassifier, load
from tdg.evaluation import adge

SMALL = {"features": 5, "levels": (5, 5), "ranks": (3, 2, 2), "arms": 3, "body": 3}


def dummies(x):
    return sm.add_constant(pd.get_dummies(x, columns=GROUPS, drop_first=True).astype(float))


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_pooled_agrees_with_statsmodels_when_rows_abound(family):
    x, rng = frame(small(rows=1_500)), np.random.default_rng(0)
    size, predictor = rng.integers(1, 9, len(x)), 0.5 * x.x1 - 0.4 * x.x2 + 0.2 * x.g1 - 0.3 * x.g2
    if family == "binomial":
        y, column = rng.binomial(size, special.expit(predictor)), {"trials": "n"}
        peer = sm.GLM(np.column_stack([y, size - y]), dummies(x), sm.families.Binomial()).fit()
    else:
        y, column = rng.poisson(size * np.exp(predictor)), {"exposure": "n"}
        peer = sm.GLM(y, dummies(x), sm.families.Poisson(), exposure=size).fit()
    model = TensorDG(GROUPS, "pooled", cv=0, family=family, **column).fit(x.assign(n=size), y)
    new = everywhere(small())
    np.testing.assert_allclose(
        model.predict(new.assign(n=1)), peer.predict(dummies(new)), rtol=3e-3
    )


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_a_planted_tensor_is_completed_near_the_bound(family):
    truth, weight = planted(family, 0, **SMALL, rows=600)
    model = TensorDG(GROUPS, family=family, cv=3).fit(frame(truth), truth.y)
    error = adge(model.coef_, truth.coef, truth.observed)
    pooled = glm(family, truth.x, truth.y).params[:, None, None] + 0 * truth.coef
    assert error < 0.5 * adge(pooled, truth.coef, truth.observed)
    assert error < 1.6 * cramer_rao(truth, weight)


def test_the_reported_deviance_is_that_of_new_rows():
    truth, _ = planted("binomial", 1, **SMALL, rows=300)
    model = TensorDG(GROUPS, "pooled", family="binomial").fit(frame(truth), truth.y)
    p = model.predict(frame(truth))
    inside = -2 * np.mean(np.where(truth.y, np.log(p), np.log1p(-p)))
    assert inside < model.summary_["candidates"][0]["mse"] < 1.15 * inside


def test_screens_a_yes_no_response_with_more_features_than_rows():
    truth, _ = planted("binomial", 0, **SMALL | {"features": 200}, sparsity=4, rows=150)
    model = TensorDG(GROUPS, family="binomial", cv=2).fit(frame(truth), truth.y)
    np.testing.assert_array_equal(model.inclusion_ > 0.5, truth.coef.any(axis=(1, 2)))


HARD = {
    "a level without events": lambda x, rng: (rng.random(len(x)) < 0.4) & (x.g1 != 2),
    "separation": lambda x, rng: x.x1 > 0,
    "1% prevalence": lambda x, rng: rng.random(len(x)) < 0.01,
}


@pytest.mark.parametrize(
    ("case", "method"), [*((c, "auto") for c in HARD), *(("separation", m) for m in METHODS[1:])]
)
def test_hard_responses_give_sensible_probabilities(case, method):
    x = frame(small(rows=60))
    y = np.asarray(HARD[case](x, np.random.default_rng(0)), int)
    model = TensorDG(GROUPS, method, family="binomial", cv=2).fit(x, y)
    p, (lower, upper) = model.predict(x), model.predict_interval(everywhere(small()))
    assert ((lower >= 0) & (lower <= upper) & (upper <= 1)).all()
    assert np.abs(model.coef_).max() < 50
    assert p.mean() == pytest.approx(y.mean(), rel=0.25)
    if case == "separation":
        assert np.mean((p > 0.5) == y) > 0.95
    elif case == "a level without events":
        assert 0 < p[x.g1 == 2].mean() < 0.05


def test_intervals_for_overdispersed_counts_cover_and_follow_the_exposure():
    rng = np.random.default_rng(0)

    def counts(x):
        x = x.assign(years=rng.uniform(1, 9, len(x)))
        mean = x.years * np.exp(1 + 0.3 * x.x1 + 0.1 * x.g1)
        return x, rng.negative_binomial(mean / 3, 1 / 4)  # a variance of four times the mean

    model = TensorDG(GROUPS, family="poisson", exposure="years", cv=3).fit(*counts(frame(small())))
    x, y = counts(everywhere(small(), 200))
    lower, upper = model.predict_interval(x)
    assert 0.94 <= np.mean((lower <= y) & (y <= upper)) <= 0.98
    assert lower.min() >= 0
    np.testing.assert_allclose(model.predict(x), x.years * model.predict(x.assign(years=1)))
    with pytest.raises(InputError, match="no column 'years'"):
        model.predict(x.drop(columns="years"))


def test_a_logged_response_comes_back_as_its_mean():
    truth = small(rows=300)
    y = 100 * np.exp(0.5 * truth.y)
    model = TensorDG(GROUPS, log_response=True, cv=3).fit(frame(truth), y)
    x, new = fresh(truth, np.argwhere(truth.observed), 500)
    signal = (truth.coef[:, x.g1 - 1, x.g2 - 1].T * x[truth.features]).sum(axis=1)
    assert np.median(model.predict(x) / (100 * np.exp(0.5 * signal + 0.125))) == pytest.approx(
        1, abs=0.03
    )
    lower, upper = model.predict_interval(x)
    assert np.mean(
        (lower < 100 * np.exp(0.5 * new)) & (100 * np.exp(0.5 * new) < upper)
    ) == pytest.approx(0.95, abs=0.015)


@pytest.mark.parametrize(
    ("settings", "y", "message"),
    [
        ({"log_response": True}, [1, 0, 2], r"'y' is 0 in row 2. 'log_response' needs"),
        ({"family": "poisson"}, [1, 0, -2], "'y' is -2 in row 3"),
        ({"family": "binomial"}, [1, 0, 2], "two labels, a proportion"),
        ({"family": "binomial"}, ["a", "b", "c"], "needs two labels"),
        ({"family": "binomial", "trials": "n"}, [1, 0, 5], "from 0 to 'n'"),
        ({"exposure": "n"}, [1, 0, 5], "'exposure' needs the family 'poisson'"),
        ({"family": "poisson", "log_response": True}, [1, 2, 5], "is for the family 'gaussian'"),
    ],
)
def test_a_response_that_does_not_suit_is_refused(settings, y, message):
    x = frame(small()).assign(n=4)
    with pytest.raises(InputError, match=message):
        TensorDG(GROUPS, **settings).fit(x, np.resize(y, len(x)))


def test_rows_without_exposure_are_left_out_and_counted():
    x = frame(small()).assign(n=lambda x: np.where(x.index < 3, 0, 2))
    model = TensorDG(GROUPS, "pooled", cv=0, family="poisson", exposure="n").fit(x, x.index % 3)
    assert "Left out 3 rows with no 'n' above zero" in said(model)


@pytest.mark.parametrize(
    ("labels", "yes"), [(("no", "yes"), "yes"), (("control", "Case"), "Case"), ((1, 2), "2")]
)
def test_any_two_labels_are_a_response(labels, yes):
    truth = small()
    settings = {"method": "pooled", "cv": 0, "family": "binomial"}
    model = TensorDG(GROUPS, **settings).fit(frame(truth), np.array(labels)[(truth.y > 0) * 1])
    assert f"{yes!r} counts as yes" in said(model)
    expected = TensorDG(GROUPS, **settings).fit(frame(truth), (truth.y > 0) * 1).coef_
    np.testing.assert_allclose(model.coef_, expected)


@pytest.mark.parametrize(
    ("response", "setting"),
    [
        (lambda y: np.where(y > 0, "yes", "no"), "family = 'binomial'"),
        (lambda y: np.random.default_rng(0).poisson(np.exp(y / 3)), "family = 'poisson'"),
        (lambda y: np.exp(y / 2), "log_response = true"),
        (lambda y: y, None),
    ],
)
def test_the_default_family_names_a_setting_that_suits_better(response, setting):
    truth = small(rows=200)
    advice = TensorDG(GROUPS, cv=2).fit(frame(truth), response(truth.y)).summary_["advice"]
    assert setting in advice[0] if setting else not advice


def test_transfer_moves_a_cells_probability():
    truth, _ = planted("binomial", 0, **SMALL, rows=200)
    model = TensorDG(GROUPS, "additive", family="binomial", cv=2).fit(frame(truth), truth.y)
    x = fresh(truth, np.array([[4, 4]]), 400)[0]
    for rows in (x, x.assign(g1=9)):
        p = special.expit(2 + 1.5 * x.x1)
        adapted = model.transfer(rows, np.random.default_rng(0).binomial(1, p))
        assert np.abs(adapted.predict(rows) - p).mean() < 0.07


def test_the_classifier_keeps_its_labels_through_saving_and_transfer(tmp_path):
    truth = small()
    x, y = frame(truth), np.where(truth.y > 0, "spam", "ham")
    model = TensorDGClassifier(GROUPS, "additive", cv=2).fit(x, y)
    assert model.score(x, y) > 0.7
    model.save(tmp_path)
    again = load(tmp_path)
    np.testing.assert_array_equal(again.predict(x), model.predict(x))
    np.testing.assert_allclose(again.predict_proba(x), model.predict_proba(x))
    assert {*again.transfer(x[:40], y[:40]).predict(x)} == {"ham", "spam"}


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
def test_scikit_learns_classifier_checks():
    model = TensorDGClassifier([0], "pooled", cv=0, unseen_levels="average")
    results = estimator_checks.check_estimator(model, expected_failed_checks=NOT_APPLICABLE)
    assert sum(result["status"] == "passed" for result in results) > 50


def test_one_group_column_is_judged_by_the_deviance_of_held_out_rows():
    truth = small(levels=(5,), ranks=(2, 2), rows=200)
    truth = replace(truth, y=(truth.y > 0) * 1)
    summary = TensorDG(["g1"], family="binomial", cv=2).fit(frame(truth), truth.y).summary_
    scores = {s["method"]: s["mse"] for s in summary["held_out_rows"]["candidates"]}
    assert scores["auto"] < 0.9 * scores["pooled"]
    assert summary["references"][0]["mse"] == pytest.approx(2 * np.log(2), abs=0.02)


@pytest.mark.parametrize("seed", [2, 5, 8])
def test_a_yes_no_of_pure_noise_is_not_memorised_by_many_features(seed):
    rng = np.random.default_rng(seed)
    x = pd.DataFrame(rng.standard_normal((300, 400))).add_prefix("x")
    x[GROUPS] = rng.integers(3, size=(300, 2))
    y = rng.binomial(1, 0.3, 120)
    model = TensorDG(GROUPS, family="binomial", cv=2).fit(x[:120], y)
    assert model.support_.sum() <= 1
    assert np.abs(model.predict(x[120:]) - 0.3).mean() < 0.15
    overall = model.cell_means(by=[]).iloc[0]
    assert overall.std_error == pytest.approx(np.sqrt(y.var() / len(y)), rel=0.3)


def test_one_row_for_each_cell_counts_as_its_trials_do():
    cells = pd.DataFrame({"g1": [0, 0, 1, 1, 2, 2], "g2": [0, 1] * 3, "size": 10_000})
    yes = np.array([9_600, 3_500, 8_900, 1_500, 4_700, 1_700])
    model = TensorDG(GROUPS, family="binomial", trials="size").fit(cells, yes)
    share, means = yes / 10_000, model.cell_means()
    np.testing.assert_allclose(means["mean"], share, atol=0.003)
    np.testing.assert_allclose(means.std_error, np.sqrt(share * (1 - share) / 10_000), rtol=0.1)


def test_transfer_of_counts_settles_where_the_source_is_far_off():
    rng = np.random.default_rng(0)
    x = pd.DataFrame({"g1": rng.integers(2, size=600), "x1": rng.standard_normal(600)})
    source = TensorDG(["g1"], family="poisson").fit(x, rng.poisson(np.exp(-1 - 1.5 * x.x1)))
    target = x[:200].assign(g1=2)
    y = rng.poisson(np.exp(2.5 + 0.3 * target.x1))
    expected = sm.GLM(y, sm.add_constant(target.x1), sm.families.Poisson()).fit().fittedvalues
    np.testing.assert_allclose(source.transfer(target, y).predict(target), expected, rtol=0.1)
