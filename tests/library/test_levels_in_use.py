"""Tables, keys and orders as people have them, and levels of which only something is known."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from library.cohorts import said
from library.test_levels import GROUPS, KNOWN, fit, study, years
from tdg import InputError, TdgWarning, TensorDG
from tdg.evaluation.splits import Holdout
from tdg.evaluation.trial import fit_split
from tdg.report.levels import forecasts
from tdg.settings import Columns, Settings
from tdg.table.source import from_table

pytestmark = pytest.mark.filterwarnings("ignore::tdg.TdgWarning")


def by_year(rows, y, **options):
    return TensorDG(["year", "kind"], "additive", cv=0, ordered="year", **options).fit(rows, y)


@pytest.mark.parametrize("lack", ["the row", "the value", "the row of one table"])
def test_a_new_level_without_its_features_is_as_unsure_as_the_levels_differ(lack):
    sites, rows, mean, _, old = study()
    tables = {
        "the row": sites[:KNOWN],
        "the value": sites.assign(rain=sites.rain[:KNOWN]),
        "the row of one table": [sites[["site", "rain"]][:KNOWN], sites[["site", "soil"]]],
    }
    model = fit(tables[lack], new_levels="predict")
    new = model.cell_means(rows[~old].assign(x=0), by="site", own_rows=True)
    between = pd.Series(mean[old]).groupby(rows.site[old]).mean().std()
    np.testing.assert_allclose(new.std_error, between, rtol=0.3)
    assert ("lacks 'rain' for 's14'" in said(model)) == (lack != "the row")


def test_a_new_levels_interval_is_the_same_in_any_batch():
    model, row = fit(new_levels="predict"), study()[1][-1:]
    batch = pd.concat([row, row.assign(site="s00", kind=9), row.assign(site="t", kind=8)])
    alone = np.hstack([model.predict_interval(batch[i : i + 1]) for i in range(3)])
    np.testing.assert_allclose(model.predict_interval(batch), alone, rtol=1e-9)


def test_further_rows_for_a_level_of_the_fit_change_nothing_and_say_so():
    sites, rows, *_ = study()
    model = fit(sites[:KNOWN].drop(1), cv=0)
    with pytest.warns(TdgWarning, match="gives 's01' other values than the fit had"):
        found = model.predict(rows, cell_features=sites)
    np.testing.assert_array_equal(found, model.predict(rows, cell_features=sites.drop(1)))


@pytest.mark.parametrize(
    ("in_table", "in_data"),
    [(int, "{:02}".format), (str, "{:02}".format), ("{:02}".format, str), ("{:03}".format, int)],
)
def test_a_new_key_gets_the_leading_zeros_that_the_data_has(in_table, in_data):
    sites, rows, *_ = study()

    def spelled(frame, spell):  # the new sites have the small numbers
        return frame.assign(site=[spell(19 - int(site[1:])) for site in frame.site])

    model = fit(spelled(sites, in_table), spelled(rows, in_data), cv=0)
    assert model.levels_[0] == [in_data(number) for number in range(20)]
    expected = fit(sites, cv=0).predict(rows)
    np.testing.assert_allclose(model.predict(spelled(rows, in_data)), expected, atol=1e-6)


def test_two_tables_that_differ_in_case_describe_one_new_level():
    sites, rows, *_ = study()
    loud = sites[["site", "soil"]].assign(site=sites.site.str.upper())
    found = fit([sites[["site", "rain"]], loud], cv=0).predict(rows)
    np.testing.assert_allclose(found, fit(sites, cv=0).predict(rows), atol=1e-6)


def test_a_mean_allows_for_a_merged_value_that_no_row_gave_until_it_is_given():
    sites, rows, _, y, old = study()
    merged = rows.merge(sites[["site", "rain"]])
    model = fit(sites[["site", "soil"]], merged)
    typical = merged.assign(x=rows.x[old].mean())
    truth = pd.Series(model.predict(typical)).groupby(rows.site).mean()
    with pytest.warns(TdgWarning, match="no rows to give their 'rain'"):
        guessed = model.cell_means(by="site")
    np.testing.assert_allclose(guessed.std_error[KNOWN:], truth[:KNOWN].std(), rtol=0.1)
    given = model.cell_means(by="site", cell_features=sites[["site", "rain"]])
    np.testing.assert_allclose(given["mean"], truth)
    assert given.std_error.max() < 0.25 * guessed.std_error.max()
    own = rows.site == "s19"
    adapted = model.transfer(merged[own], y[own])
    found = adapted.cell_means(by="site")["mean"].iloc[-1]
    assert found == pytest.approx(adapted.predict(typical[own]).mean())


def test_a_forecast_carries_a_merged_feature_on_from_the_latest_period():
    rows, _, y = years(0.5)
    model = by_year(rows.assign(prices=1.03 ** (rows.year - 2000)), y)
    steps = pd.concat([model.contrast(f"year={year}", "year=2015") for year in (2016, 2019)])
    assert (steps.estimate.abs() < 0.5).all()  # the mean price would take 4 off
    assert (steps.upper > [0.5, 2]).all()


def test_a_merged_category_is_suspected_only_if_it_renames_the_levels():
    sites, rows, *_ = study()
    texts = [
        said(fit(rows=rows.merge(sites.assign(soil=soil)), cv=0))
        for soil in (np.resize(["clay", "loam", "sand"], len(sites)), sites.site + " soil")
    ]
    assert ["in disguise" in text for text in texts] == [False, True]


MONTHS = pd.date_range("2020-01-01", periods=16, freq="MS")


@pytest.mark.parametrize(
    ("labels", "third"),
    [
        (MONTHS, "2021-07-01"),
        (MONTHS + pd.offsets.MonthEnd(), "2021-07-31"),
        (MONTHS.strftime("%Y%m").astype(int), "2021-07"),
        (MONTHS.strftime("%b %Y"), "2021-07"),
    ],
    ids=["first days", "last days", "numbers", "names"],
)
def test_months_are_forecast_by_the_calendar_however_they_are_written(labels, third):
    rows, _, y = years(0.5)
    (axes,) = forecasts(by_year(rows.assign(year=labels[rows.year - 2000]), y)._model).axes
    assert axes.get_xticklabels()[-1].get_text() == third
    line = axes.lines[0].get_ydata()
    assert line[-1] - line[-4] == pytest.approx(1.5, abs=0.3)


@pytest.mark.parametrize(
    ("labels", "is_clear"),
    [
        (["wave-1", "wave-2", "wave-10"], True),
        (["Under $500", "$500-$999", "$1,000 or more"], True),
        (["(-10,-5]", "(-5,100]", "(100,Inf]"], True),
        (["1", "2", ">2"], True),
        (["1st", "2nd", "3rd"], True),
        (["6 months", "1 year", "2 years"], False),
        (["11/2019", "12/2019", "01/2020"], False),
        (["27/01/2020", "03/02/2020", "10/02/2020"], False),
    ],
)
def test_bands_are_put_in_their_true_order_or_refused(labels, is_clear):
    _, rows, _, y, _ = study()
    rows = rows.assign(kind=np.array(labels)[rows.kind])
    model = TensorDG(GROUPS, "additive", cv=0, ordered="kind")
    if is_clear:
        assert model.fit(rows, y)._model.encoder.orders[0].labels == tuple(labels)
    else:
        with pytest.raises(InputError, match="state their order"):
            model.fit(rows, y)


def test_a_tables_slips_of_case_doubtful_dates_and_added_levels_are_said():
    sites, rows, *_ = study()
    typed = sites.assign(opened=np.resize(["03/04/2019", "05/06/2020"], len(sites)))
    typed.loc[[2, 19], "soil"] = typed.soil.str.upper()
    model = fit(typed, cv=0)
    np.testing.assert_allclose(model.predict(rows), fit(sites, cv=0).predict(rows), atol=1e-6)
    for part in ("only in case", "'opened' has dates", "adds 6 levels of 'site' without rows"):
        assert part in said(model)


def test_an_evaluation_keeps_a_tables_numeric_codes_as_categories():
    sites, rows, _, y, _ = study()
    table = from_table(pa.table({"site": sites.site, "zone": np.resize([1, 2, 3], len(sites))}))
    source = replace(from_table(pa.table(rows.assign(y=y))), cell_features=(table,))
    columns = Columns(groups=tuple(GROUPS), response="y", categorical=("zone",))
    split = fit_split(source, columns, Settings(cv=2), Holdout(smallest=1), 0)
    assert split.models["auto"].encoder.tables[0].terms == ["zone=2", "zone=3"]
