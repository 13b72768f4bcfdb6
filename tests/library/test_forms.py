"""The same information gives the same answer, in any form and unit: that of statsmodels."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import special, stats
from sklearn.metrics import r2_score
from sklearn.utils import estimator_checks

from library.cohorts import said
from library.test_estimators import NOT_APPLICABLE
from tdg import InputError, TdgWarning, TensorDG

pytestmark = pytest.mark.filterwarnings("error::tdg.TdgWarning")
GROUPS = ["site", "year"]
FAMILIES = {"binomial": sm.families.Binomial(), "poisson": sm.families.Poisson()}


@cache
def counted(family):
    """Events y among sizes n. Rows with a low x are the larger, so the sizes matter to a mean."""
    rng, grid = np.random.default_rng(0), [range(4), range(3), np.linspace(-1, 1, 10)]
    rows = pd.MultiIndex.from_product(grid, names=[*GROUPS, "x"]).to_frame(index=False)
    predictor = 0.4 * rows.site - 0.2 * rows.year + 0.5 * rows.x - 1
    n = rng.integers(20, 40, len(rows)) * np.where(rows.x < 0, 4, 1)
    if family == "binomial":
        return rows.assign(n=n, y=rng.binomial(n, special.expit(predictor)))
    return rows.assign(n=37.3 * n, y=rng.poisson(n * np.exp(predictor)))


def tally(rows):
    both = [rows.assign(y="dead", n=rows.y), rows.assign(y="alive", n=rows.n - rows.y)]
    return pd.concat(both, ignore_index=True).query("n > 0")


def ratio(rows):
    return rows.assign(y=rows.y / rows.n)


def fit(family, rows, role, **settings):
    """`role` is the setting that names the column n: "weight", another, or None for no n."""
    settings |= {role: "n"} if role in ("trials", "exposure") else {}
    x = rows.drop(columns=["y"] if role in settings else ["y", "n"])
    model = TensorDG(GROUPS, family=family, **{"cv": 3} | settings)
    return model.fit(x, rows.y, rows.n if role == "weight" else None)


@cache
def fitted(family, weighted=False):
    if weighted:
        return fit(family, ratio(counted(family)), "weight")
    return fit(family, counted(family), "trials" if family == "binomial" else "exposure")


def peer_means(family):
    """statsmodels' mean of each site, and their covariance, with rows counted by their size."""
    rows = ratio(counted(family))

    def design(x):
        return np.column_stack([np.eye(4)[x.site], np.eye(3)[x.year][:, 1:], x.x])

    peer = sm.GLM(rows.y, design(rows), FAMILIES[family], var_weights=rows.n).fit()
    link, means, gradients = peer.family.link, [], []
    for site in range(4):
        x = np.vstack([design(rows.assign(site=site, year=year)) for year in range(3)])
        share, predictor = np.tile(rows.n, 3) / (3 * rows.n.sum()), x @ peer.params.to_numpy()
        means.append(share @ link.inverse(predictor))
        gradients.append(share * link.inverse_deriv(predictor) @ x)
    return np.array(means), gradients @ peer.cov_params().to_numpy() @ np.transpose(gradients)


@pytest.mark.parametrize("family", FAMILIES)
def test_means_and_contrasts_are_those_of_statsmodels(family):
    model, (means, covariance) = fitted(family), peer_means(family)
    found, errors = model.cell_means(by="site"), np.sqrt(np.diagonal(covariance))
    assert (np.abs(found["mean"] - means) < 0.5 * errors).all()
    np.testing.assert_allclose(found.std_error, errors, rtol=0.15)
    found, sides = model.contrast("site=3", "site=0").iloc[0], np.array([-1, 0, 0, 1])
    assert found.estimate == pytest.approx(sides @ means, abs=0.6 * found.std_error)
    assert found.std_error == pytest.approx(np.sqrt(sides @ covariance @ sides), rel=0.15)


FORMS = {
    "proportions with trials": ("binomial", ratio, "trials"),
    "proportions with weights": ("binomial", ratio, "weight"),
    "rounded proportions": ("binomial", lambda rows: ratio(rows).round({"y": 3}), "weight"),
    "a tally": ("binomial", tally, "weight"),
    "single rows": (
        "binomial",
        lambda rows: tally(rows).pipe(lambda t: t.loc[t.index.repeat(t.n)]),
        None,
    ),
    "rates with weights": ("poisson", ratio, "weight"),
    "rates with exposure": ("poisson", ratio, "exposure"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_estimates_and_intervals(form):
    family, written, role = FORMS[form]
    ours = fit(family, written(counted(family)), role).cell_means()
    theirs = fitted(family).cell_means()
    for column in ("mean", "lower", "upper"):
        assert (np.abs(ours[column] - theirs[column]) < 0.25 * theirs.std_error).all()


def test_trees_and_held_out_rows_keep_a_tallys_outcomes_together():
    """A row of deaths, seen without its survivors, would say that all of them died."""
    pytest.importorskip("lightgbm")
    rows, plain = counted("binomial"), fitted("binomial")
    model = fit("binomial", tally(rows), "weight", nonlinear="boosted", cv=2)
    lower, upper = model.predict_interval(rows)
    assert np.std(model.predict(rows) - plain.predict(rows)) < 0.02
    assert np.mean(upper - lower) < 0.2
    counts = tally(rows)
    by_site = TensorDG(["site"], family="binomial", cv=2)
    by_site.fit(counts[["site", "year", "x"]], counts.y, counts.n)
    (held_out,) = by_site._model.diagnostics.errors
    assert held_out.correlation > 0


def test_a_proportion_without_trials_learns_its_dispersion():
    rows = ratio(counted("binomial"))
    model = fit("binomial", rows, None)
    peer = sm.GLM.from_formula("y ~ C(site) + C(year) + x", rows, family=FAMILIES["binomial"])
    ours = model.cell_means(over=rows[["x"]][:1])
    theirs = peer.fit(scale="X2").get_prediction(ours.assign(x=rows.x[0]))
    assert (np.abs(ours["mean"] - theirs.predicted_mean) < theirs.se_mean).all()
    assert np.median(ours.std_error / theirs.se_mean) == pytest.approx(1.1, abs=0.25)
    assert "noise is learned" in said(model)


def halved(rows):
    return pd.concat([rows.assign(n=rows.n // 2 + 1)] * 2)


@pytest.mark.parametrize(
    ("family", "written", "role", "remedy"),
    [
        (
            "binomial",
            lambda r: tally(r).assign(y=lambda t: (t.y == "dead") * 1),
            "trials",
            "as the 'weight'",
        ),
        ("binomial", lambda r: halved(tally(r)), "weight", "weighting='frequency'"),
        (
            "binomial",
            lambda r: r.assign(y=100 * r.y / r.n, n=100 * r.n + 1),
            "trials",
            "percentage",
        ),
        (
            "binomial",
            lambda r: r.assign(y=(100 * r.y / r.n).round(), n=10 * r.n),
            "trials",
            "does not grow with the trials 'n'. If it is a percentage",
        ),
        ("poisson", lambda r: r.assign(y=(1e5 * r.y / r.n).round()), "exposure", "a rate already"),
        ("poisson", lambda r: r.assign(n=np.log(r.n)), "exposure", "holds logarithms"),
        ("poisson", lambda r: r, "weight", "give it as 'exposure'"),
    ],
)
def test_a_doubtful_form_is_a_warning_that_names_the_remedy(family, written, role, remedy):
    with pytest.warns(TdgWarning) as caught:
        fit(family, written(counted(family)), role, method="additive", cv=0)
    assert any(remedy in str(warning.message) for warning in caught)


@pytest.mark.parametrize(("family", "role"), [("binomial", "trials"), ("poisson", "exposure")])
def test_a_size_that_is_the_weight_too_is_a_warning(family, role):
    rows = counted(family)
    model = TensorDG(GROUPS, "pooled", family=family, cv=0, **{role: "n"})
    with pytest.warns(TdgWarning, match=f"The weight repeats the {role} 'n'"):
        model.fit(rows.drop(columns="y"), rows.y, rows.n / rows.n.mean())


def test_successes_and_failures_in_two_columns_are_refused_with_the_remedy():
    rows = counted("binomial")
    with pytest.raises(InputError, match="named in 'trials'"):
        TensorDG(GROUPS, family="binomial").fit(rows[[*GROUPS, "x"]], rows[["y", "n"]])


def test_a_percentage_is_refused_with_the_remedy():
    with pytest.raises(InputError, match="Divide a percentage by 100"):
        fit("binomial", ratio(counted("binomial")).eval("y = 100 * y"), "weight")


@pytest.mark.parametrize("unit", [1e-6, 1e12])
def test_the_unit_of_an_exposure_changes_only_the_intercept(unit):
    rows, model = counted("poisson"), fitted("poisson")
    other = fit("poisson", rows.assign(n=unit * rows.n), "exposure")
    np.testing.assert_allclose(other.intercept_, model.intercept_ - np.log(unit), atol=1e-4)
    ours, theirs = (m.coef_table().query("term == 'x'") for m in (other, model))
    pd.testing.assert_frame_equal(ours, theirs, rtol=1e-3)
    for key in ("candidates", "references"):
        ours, theirs = ([score["mse"] for score in m.summary_[key]] for m in (other, model))
        np.testing.assert_allclose(ours, theirs, rtol=1e-3)


def test_questions_count_rows_by_the_runs_weight_wherever_over_has_it():
    rows = ratio(counted("binomial")).assign(n=lambda rows: rows.n + 0.5)
    model = fit("gaussian", rows, "weight", cv=2)
    pd.testing.assert_frame_equal(model.cell_means(over=rows), model.cell_means())
    unweighted = model.cell_means(over=rows.drop(columns="n"))["mean"]
    assert (unweighted > model.cell_means()["mean"] + 0.01).all()
    for options in (
        {"weights": {"site=0": 1, "site=3": 1, "year=2": 9}},
        {
            "over": rows.assign(people=np.exp(rows.x + rows.year)),
            "weights": "people",
            "own_rows": True,
        },
    ):
        means = model.cell_means(by="site", **options)["mean"]
        found = model.contrast("site=3", "site=0", **options).estimate[0]
        assert found == pytest.approx(means[3] - means[0])


def test_a_contrast_with_an_unseen_cell_takes_students_quantile():
    rows = counted("binomial").query("site + year < 5")
    found = fit("binomial", rows, "trials").contrast((3, 2), (0, 0)).iloc[0]
    quantile = (found.upper - found.estimate) / found.std_error
    assert stats.t.ppf(0.975, 11) <= quantile < stats.t.ppf(0.975, 4)


def test_a_plan_counts_trials():
    rows = tally(counted("binomial"))
    ours, theirs = fitted("binomial").plan(2_000), fit("binomial", rows, "weight").plan(2_000)
    assert ours.rows.sum() == 2_000
    assert ours.gain.sum() == pytest.approx(theirs.gain.sum(), rel=0.1)


def test_score_compares_proportions_and_reads_labels():
    rows, model = counted("binomial"), fitted("binomial")
    x = rows.drop(columns="y")
    expected = r2_score(rows.y / rows.n, model.predict(x), sample_weight=rows.n)
    assert model.score(x, rows.y) == pytest.approx(expected)
    assert model.score(x, rows.y / rows.n) == pytest.approx(expected)
    rows = tally(rows)
    model, x = fit("binomial", rows, "weight", method="pooled", cv=0), rows[[*GROUPS, "x"]]
    assert model.score(x, rows.y) == pytest.approx(r2_score(rows.y == "dead", model.predict(x)))


@pytest.mark.parametrize(("family", "size"), [("binomial", 30), ("poisson", 1_000)])
def test_a_new_level_without_events_is_low_in_all_its_cells(family, size):
    """By the rule of three, no event in a size of n bounds the mean near 3 / n."""
    rows = pd.DataFrame({"site": [-1], "year": 0, "x": -0.3, "n": size})
    means = fitted(family).transfer(rows, [0]).cell_means()
    new, old = means[means.site == -1], means[means.site >= 0]
    assert (new["mean"] < 3 / size).all()
    assert 2 / size < new.upper[0] < 8 / size
    np.testing.assert_allclose(old["mean"], fitted(family).cell_means()["mean"])


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("events", [1, 0])
def test_transfer_reads_a_target_in_any_form(family, events):
    rows = counted(family).query("site == 3 and year == 0")
    rows = rows.assign(site=9, y=events * rows.y)
    x, y, source = rows.drop(columns="y"), rows.y, fitted(family, weighted=True)
    expected = fitted(family).transfer(x, y).cell_means()
    for target in ((x, y), (x, y / x.n), (x.drop(columns="n"), y / x.n, x.n)):
        pd.testing.assert_frame_equal(source.transfer(*target).cell_means(), expected, rtol=1e-3)


def test_transfer_names_an_exposure_that_is_missing_or_in_other_units():
    rows, model = counted("poisson")[:10], fitted("poisson")
    with pytest.raises(InputError, match=r"no column 'n' \(the exposure\)"):
        model.transfer(rows.drop(columns=["y", "n"]), rows.y)
    with pytest.warns(TdgWarning, match="same form and units"):
        model.transfer(rows.drop(columns="y").assign(n=rows.n / 365), rows.y)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
def test_scikit_learns_checks_of_a_poisson_regressor():
    model = TensorDG([0], "pooled", cv=0, family="poisson", unseen_levels="average")
    with pytest.warns(TdgWarning):  # of its tables of noise
        results = estimator_checks.check_estimator(model, expected_failed_checks=NOT_APPLICABLE)
    assert sum(result["status"] == "passed" for result in results) > 45
