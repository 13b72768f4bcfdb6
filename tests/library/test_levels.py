"""What is known of levels, and the prediction of levels without rows."""

import re
import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import special

from library.cohorts import said
from tdg import CellSplit, InputError, TdgWarning, TensorDG, load
from tdg.levels.kriging import RULES, Kriging
from tdg.refits.gate import judge

GROUPS, KNOWN, SITES = ["site", "kind"], 14, 20
QUICK = {"method": "additive", "cv": 2}


@cache
def study():
    """Rain moves a site's level and its slope. The last sites have no rows in the fit."""
    rng = np.random.default_rng(0)
    sites = pd.DataFrame({"site": [f"s{i:02}" for i in range(SITES)]})
    sites["rain"], sites["soil"] = rng.normal(600, 100, SITES), rng.choice(["clay", "sand"], SITES)
    rain, own = (sites.rain.to_numpy() - 600) / 100, 0.2 * rng.standard_normal(SITES)
    site, kind = np.indices((SITES, 3)).reshape(2, -1).repeat(15, axis=1)
    x = rng.standard_normal(len(site))
    rows = pd.DataFrame({"site": sites.site[site].to_numpy(), "kind": kind, "x": x})
    mean = 2 * rain[site] + own[site] + 0.5 * kind + (1 + 0.7 * rain[site]) * x
    return sites, rows, mean, mean + 0.5 * rng.standard_normal(len(site)), site < KNOWN


def fit(table=None, rows=None, **options):
    _, plain, _, y, old = study()
    rows = plain if rows is None else rows
    return TensorDG(GROUPS, cell_features=table, **QUICK | options).fit(rows[old], y[old])


@cache
def with_table():
    return fit(study()[0], method="auto")


def test_listed_levels_are_part_of_the_model_and_follow_their_features(tmp_path):
    (_, rows, mean, y, old), model = study(), with_table()
    assert np.mean((model.predict(rows) - mean)[~old] ** 2) < 0.04 * mean[~old].var()
    lower, upper = model.predict_interval(rows)
    assert 0.92 < np.mean(((lower <= y) & (y <= upper))[~old]) < 0.995
    cells = model.cell_table()
    assert (cells.status == "new level").tolist() == (cells.site >= f"s{KNOWN}").tolist()
    site = rows.site.str[1:].astype(int)
    linear = model.intercept_[site, rows.kind] + model.coef_[0, site, rows.kind] * rows.x
    np.testing.assert_allclose(model.predict(rows), linear)
    effects = {effect["term"]: effect for effect in model.summary_["cell_features"]}
    assert abs(effects["rain"]["estimate"] - 0.02) < 3 * effects["rain"]["std_error"] < 0.005
    assert "new levels" in [error["kind"] for error in model.summary_["errors"]]
    model.save(tmp_path)
    np.testing.assert_array_equal(load(tmp_path).predict_interval(rows), [lower, upper])
    model.report(tmp_path / "report.html")
    assert "<td>rain</td><td>site</td><td>clear</td>" in _bare(tmp_path / "report.html")


def _bare(path):
    return re.sub(r"<(t[dh])[^>]*>", r"<\1>", path.read_text(encoding="utf-8"))


def test_levels_that_come_later_get_what_they_would_have_got_at_once():
    (sites, rows, *_), whole = study(), with_table()
    model, later = fit(sites[:KNOWN], method="auto"), sites[KNOWN:]
    with pytest.raises(InputError, match=r"cell_features.*ordered.*new_levels"):
        model.predict(rows)
    found = model.predict_interval(rows, cell_features=later)
    np.testing.assert_allclose(found, whole.predict_interval(rows), atol=1e-6)
    ours, theirs = model.cell_means(by="site", cell_features=later), whole.cell_means(by="site")
    pd.testing.assert_frame_equal(ours, theirs, rtol=0.01, atol=0.002)
    contrast = model.contrast("site=s19", "site=s00", cell_features=later).iloc[0]
    assert contrast.estimate == pytest.approx(theirs["mean"].iloc[-1] - theirs["mean"].iloc[0])
    assert model.plan(20, targets="site=s19", cell_features=later).site[0] == "s19"
    np.testing.assert_allclose(model.set_params(cell_features=sites).predict_interval(rows), found)


def test_merged_columns_give_the_tables_answer_and_a_slope():
    sites, rows, mean, _, old = study()
    merged = rows.merge(sites)
    model, table = fit(rows=merged, new_levels="predict"), fit(sites[:KNOWN])
    assert "are constant within each 'site'" in said(model)
    np.testing.assert_allclose(model.predict(merged[old]), table.predict(rows[old]), atol=1e-6)
    np.testing.assert_allclose(model.cell_means()["mean"], table.cell_means()["mean"], atol=1e-6)
    slopes = model.coef_table().query("term == 'rain'")
    assert (np.abs(slopes.estimate - 0.02) < 3 * slopes.std_error).all()
    wetter = model.predict(merged[old].assign(rain=merged.rain + 100)) - model.predict(merged[old])
    np.testing.assert_allclose(wetter, 100 * slopes.estimate.iloc[0])
    with pytest.warns(TdgWarning):
        new = model.predict(merged[~old].assign(x=0))
    assert np.corrcoef(new, mean[~old])[0, 1] > 0.8


def test_features_of_single_cells_reach_unseen_cells_and_new_levels():
    rng = np.random.default_rng(1)
    cells = pd.DataFrame(np.indices((12, 4)).reshape(2, -1).T, columns=GROUPS)
    cells["heat"] = rng.standard_normal(len(cells))
    rows = cells.loc[cells.index.repeat(10)].assign(x=rng.standard_normal(10 * len(cells)))
    mean = 2 * rows.pop("heat") + rows.x + 0.1 * rows.site
    train = (rows.site < 10) & (rows.site != rows.kind)
    model = TensorDG(GROUPS, cv=3, cell_features=cells).fit(rows[train], rng.normal(mean)[train])
    for held in (rows.site >= 10, rows.site == rows.kind):
        assert np.mean((model.predict(rows) - mean)[held] ** 2) < 0.6


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: pd.concat([t, t[:1]]), r"repeats 1 key: 's00' \(the first in row 1 and row 21"),
        (lambda t: t.assign(site="x" + t.site), "No 'site' of the data is in 'cell_features'"),
        (lambda t: t.rename(columns={"site": "place"}), "needs one or more of the group columns"),
        (lambda t: t.assign(rain=["12 mm", *map(str, t.rain[1:])]), "row 1 has '12 mm'"),
        (lambda t: t.assign(rain=np.inf), "rain"),
        (lambda t: [t, t], "More than one table"),
        (lambda t: t[:0], "has no rows"),
        (lambda t: t.to_numpy(), "must be a frame"),
    ],
)
def test_a_table_that_cannot_be_used_is_refused_with_the_cause(change, message):
    with pytest.raises(InputError, match=message):
        fit(change(study()[0]))


def test_what_a_table_lacks_or_spells_otherwise_is_said():
    table = study()[0].copy()
    table.loc[1, "site"], table.loc[2, "site"], table.loc[3, "rain"] = "S01", None, np.nan
    with pytest.warns(TdgWarning):
        text = said(fit(table, cv=0))
    for part in ("'S01' matched", "Left out 1 row", "no row for 1 key", "'s02'", "1 blank value"):
        assert part in text


def test_the_gate_sees_a_table_whose_values_are_shuffled_or_in_other_units():
    sites = study()[0]
    revised = sites.assign(rain=sites.rain + np.resize([10, -10], SITES))
    changes = (
        revised,
        sites.assign(rain=sites.rain / 25.4),
        sites.assign(rain=np.roll(sites.rain, 3)),
    )
    current, *refits = (fit(table, cv=0)._model for table in (sites, *changes))
    found = [any("cell_features" in r for r in judge(current, refit).reasons) for refit in refits]
    assert found == [False, True, True]


def test_a_level_of_which_nothing_is_known_gets_the_populations_model():
    _, rows, mean, y, old = study()
    model = fit(new_levels="predict")
    with pytest.warns(TdgWarning, match="Nothing is known of 's14'"):
        lower, upper = model.predict_interval(rows[~old])
        census = model.cell_means(rows, by="site", own_rows=True)
    assert np.mean((lower <= y[~old]) & (y[~old] <= upper)) > 0.9
    truth, new = pd.Series(mean).groupby(rows.site).mean().to_numpy(), census[KNOWN:]
    assert (new.status == "new level").all()
    assert new.std_error.mean() == pytest.approx(truth[:KNOWN].std(ddof=1), rel=0.3)
    assert new["mean"].mean() == pytest.approx(truth[:KNOWN].mean(), abs=0.2)


def test_too_few_levels_to_measure_the_error_are_said():
    _, rows, _, y, _ = study()
    model = TensorDG(GROUPS, new_levels="predict", **QUICK).fit(rows, y)
    with pytest.warns(TdgWarning) as caught:
        model.predict(rows.assign(kind=7))
    assert any("only 3 levels, too few" in str(warning.message) for warning in caught)


def test_transfer_starts_from_the_prediction():
    (_, rows, mean, y, _), model = study(), with_table()
    errors = []
    for start in (model, fit(method="auto")):
        each = []
        for site in rows.site.unique()[KNOWN:]:
            own = np.flatnonzero(rows.site == site)
            adapted = start.transfer(rows.iloc[own[:2]], y[own[:2]])
            each.append(np.mean((adapted.predict(rows.iloc[own]) - mean[own]) ** 2))
        errors.append(np.mean(each))
    assert errors[0] < 0.5 * errors[1]


@cache
def years(trend):
    rng = np.random.default_rng(2)
    year, kind = np.indices((16, 3)).reshape(2, -1).repeat(20, axis=1)
    rows = pd.DataFrame({"year": 2000 + year, "kind": kind, "x": rng.standard_normal(len(year))})
    level = trend * np.arange(16) + np.cumsum(0.1 * rng.standard_normal(16))
    mean = level[year] + 0.3 * kind + rows.x.to_numpy()
    return rows, mean, mean + 0.5 * rng.standard_normal(len(rows))


def test_a_gap_is_interpolated_and_a_forecast_follows_a_trend_and_widens():
    rows, mean, y = years(0.5)
    train = (rows.year < 2013) & (rows.year != 2006)
    model = TensorDG(["year", "kind"], ordered=["year"], **QUICK).fit(rows[train], y[train])
    errors = pd.Series(np.square(model.predict(rows) - mean)).groupby(rows.year).mean()
    latest = np.square(model.predict(rows.assign(year=2012)) - mean)[rows.year == 2013].mean()
    assert errors[2006] < 0.06
    assert errors[2013] < latest / 3
    lower, upper = model.predict_interval(
        rows[:1].loc[[0] * 4].assign(year=[2012, 2013, 2015, 2030])
    )
    assert (np.diff(upper - lower) > 0).all()
    assert "the next period" in [error["kind"] for error in model.summary_["errors"]]
    assert model.contrast("year=2014", "year=2012").estimate[0] == pytest.approx(1, abs=0.25)
    line = model.figures()["forecasts"].axes[0].lines[-1]
    assert line.get_xdata().tolist() == [2013, 2014, 2015]
    with pytest.raises(InputError, match="'soon' has no place"):
        model.predict(rows.assign(year="soon"))


@pytest.mark.parametrize(
    "spell",
    [
        lambda i: pd.Timestamp("2020-01-06") + pd.Timedelta(weeks=i),
        lambda i: f"{2020 + i // 4}Q{1 + i % 4}",
        lambda i: f"Q{1 + i % 4} {2020 + i // 4}",
        lambda i: f"{5 * i}-{5 * i + 4}",
        lambda i: f"${250 * i:,} to ${250 * i + 249:,}",
        lambda i: "qwertyuiopasdfgh"[i],
    ],
    ids=["dates", "quarters", "quarters first", "bands", "thousands", "stated"],
)
def test_an_order_gives_the_same_fit_however_it_is_written(spell):
    rows, _, y = years(0.2)
    labels, options = [spell(i) for i in range(16)], {"method": "additive", "cv": 0}
    other = rows.assign(year=[labels[year - 2000] for year in rows.year])
    ordered = {"year": labels} if labels[0] == "q" else "year"
    ours = TensorDG(["year", "kind"], ordered=ordered, **options).fit(other, y)
    plain = TensorDG(["year", "kind"], ordered="year", **options).fit(rows, y)
    np.testing.assert_allclose(ours.predict(other), plain.predict(rows), atol=1e-6)


def test_an_order_that_cannot_be_known_is_asked_for():
    rows, _, y = years(0.2)
    named = rows.assign(kind=np.array(["low", "mid", "high"])[rows.kind])
    for ordered, message in [
        (["kind"], "state their order"),
        ({"kind": ["low", "high"]}, "lacks 'mid'"),
        (["x"], "'groups' has no column 'x'"),
    ]:
        with pytest.raises(InputError, match=message):
            TensorDG(["year", "kind"], ordered=ordered).fit(named, y)
    named["kind"] = pd.Categorical(named.kind, ["low", "mid", "high"], ordered=True)
    model = TensorDG(["year", "kind"], "additive", cv=0, ordered=["kind"]).fit(named, y)
    assert "The order of 'kind' is 'low', 'mid'" in said(model)


def test_a_run_advises_an_order_only_where_neighbours_are_alike():
    rows, _, y = years(0.2)
    shuffled = rows.assign(year=np.random.default_rng(0).permutation(16)[rows.year - 2000])
    models = [TensorDG(["year", "kind"], "additive", cv=0).fit(x, y) for x in (rows, shuffled)]
    assert ['ordered = ["year"]' in said(model) for model in models] == [True, False]


def test_each_rules_errors_are_those_of_leaving_a_level_out():
    model = with_table()._model
    rows = model.rows.sum(axis=1).astype(float)
    kriging, values = Kriging(model.encoder, 0, rows), np.random.default_rng(0).normal(size=KNOWN)
    for name in kriging.rules:
        covariance = kriging.covariance(RULES[name], kriging.known) + 1e7  # a nearly flat mean
        for level, found in zip(kriging.tested, kriging.contrasts[name] @ values, strict=True):
            rest = np.arange(KNOWN) != level
            shares = np.linalg.solve(covariance[np.ix_(rest, rest)], covariance[rest, level])
            assert found == pytest.approx(values[level] - shares @ values[rest], abs=2e-3)


def test_a_split_holds_out_whole_levels_or_the_last_periods():
    rows = years(0.2)[0]
    folds = list(CellSplit(["year", "kind"], 4, levels="year").split(rows))
    tested = [set(rows.year[test]) for _, test in folds]
    assert sorted(year for one in tested for year in one) == list(range(2000, 2016))
    assert all(
        not set(rows.year[train]) & one for (train, _), one in zip(folds, tested, strict=True)
    )
    found = CellSplit(["year", "kind"], levels="year", last=2).split(rows)
    spans = [(rows.year[train].max(), *rows.year[test].unique()) for train, test in found]
    assert spans == [(2013, 2014), (2014, 2015)]


@pytest.mark.slow
def test_intervals_for_the_shares_of_new_levels_cover():
    covered = []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        table = pd.DataFrame({"site": range(40), "z": rng.standard_normal(40)})
        logit = 0.5 * table.z.to_numpy() + 0.4 * rng.standard_normal(40)
        rows = pd.DataFrame(rng.integers([25, 3], size=(1_500, 2)), columns=GROUPS)
        y = rng.binomial(1, special.expit(logit[rows.site]))
        with warnings.catch_warnings(action="ignore"):
            means = (
                TensorDG(GROUPS, family="binomial", cell_features=table)
                .fit(rows, y)
                .cell_means(by="site")
            )
        truth = special.expit(logit)
        covered.append((means.lower <= truth) & (truth <= means.upper))
    assert 0.9 < np.mean(covered, axis=0)[25:].mean() < 0.995
    assert 0.9 < np.mean(covered, axis=0)[:25].mean() < 0.995
