"""Bad values are named at fit and flagged at predict; honest ones pass in silence."""

import warnings

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from scipy import sparse

from tdg import InputError, TdgWarning, TensorDG, load
from tdg.model.predict import Predictor
from tdg.settings import Columns, Settings
from tdg.stages.ingest import ingest
from tdg.table.source import Source, TablePiece, from_table

GROUPS, N = ["site", "year"], 360
ROW = np.arange(N)


def trial(rows=N, seed=0):
    rng = np.random.default_rng(seed)
    site, dose = rng.integers(0, 3, rows), rng.uniform(0, 10, rows).round(1)
    x = pd.DataFrame(
        {
            "site": np.array(["Alder", "Birch", "Cedar"])[site],
            "year": rng.integers(2019, 2022, rows),
            "dose": dose,
            "water": (dose + rng.normal(20, 1, rows)).round(2),
            "soil": rng.choice(["clay", "loam", "sand"], rows),
        }
    )
    y = (2 + site / 2) * dose + 2 * x.water + 8 * (x.soil == "loam") + rng.normal(size=rows)
    return x, y.round(2).rename("yield")


X, Y = trial()
DAYS = pd.Series(pd.Timestamp("2019-04-01") + pd.to_timedelta(ROW * 7 % 250, "D"))


def put(column, rows, value):
    return pd.Series(column).mask(np.isin(ROW, rows), value)


def cohort(x=X, y=Y, groups=GROUPS, pieces=1, **options):
    table = pa.table(x.assign(**{"yield": y}))
    size = len(table) // pieces
    parts = tuple(TablePiece(table.slice(i * size, size)) for i in range(pieces))
    roles = Columns(groups=groups, response="yield", **options)
    return ingest(Settings(), Source(table.schema, parts), roles)


def warned(*arguments, **options):
    return "\n".join(note.text for note in cohort(*arguments, **options).notes if note.warning)


def fit(x=X, y=Y, groups=GROUPS, **options):
    return TensorDG(groups, "additive", cv=2, **options).fit(x, y)


@pytest.fixture(scope="module")
def model():
    return fit()


def test_the_profile_is_stored_with_the_model(tmp_path):
    x = X.assign(dose=put(X.dose, [0, 1, 2], np.nan), sown=DAYS)
    fit(x).save(tmp_path)
    profiles = load(tmp_path)._model.encoder.profiles
    assert [p.kind for p in profiles.values()][2:] == ["category", "category", "date", "number"]
    for name, values in (("dose", x.dose), ("yield", Y)):
        found = profiles[name]
        assert (found.minimum, found.maximum) == (values.min(), values.max())
        assert found.deviation == pytest.approx(values.std(ddof=0))
        assert found.missing_share == values.isna().mean()
        np.testing.assert_allclose(found.quantiles[1:4], values.quantile([0.25, 0.5, 0.75]), 0.02)


def test_the_extremes_of_tall_data_are_exact_and_its_quantiles_close():
    x, y = trial(90_000)
    found = cohort(x, y, pieces=3).encoder.profiles["water"]
    assert (found.minimum, found.maximum) == (x.water.min(), x.water.max())
    assert (x.water < found.quantiles[0]).mean() == pytest.approx(0.1, abs=0.02)


@pytest.mark.parametrize(
    ("values", "code"),
    [
        (X.dose, -999),
        (X.dose, 99),
        (X.dose, -1),
        (X.dose.astype(np.float32), -99.9),
        (ROW % 5 + 1, 9),
        (ROW % 3, -9),
        (np.exp(X.dose).round() * 100, -999),
    ],
    ids=["-999", "99", "-1", "float32", "a scale", "genotypes", "incomes"],
)
@pytest.mark.parametrize("rows", [[5, 9, 200, 300], range(5, N, 2)], ids=["few", "half"])
def test_a_code_is_named_with_its_remedy(values, code, rows):
    said = warned(X.assign(v=put(values, rows, code)), pieces=3)
    assert f"'v' is {code} in {len(rows)} rows (first: row 6)" in said
    assert f'missing = ["v={code}"]' in said


def test_codes_and_wild_values_are_found_wherever_numbers_are():
    assert "'yield' is -999 or -998 in 2 rows" in warned(y=put(put(Y, 3, -999), 4, -998))
    assert "fit: 'yield' is 5120 in 1 row (first: row 61)" in warned(y=put(Y, 60, 5120))
    assert "'dose' is 64 or 81 in 2 rows" in warned(X.assign(dose=put(put(X.dose, 1, 64), 2, 81)))
    assert "'d' is 1919-04-01 in 1 row" in warned(
        X.assign(d=put(DAYS, 2, pd.Timestamp(1919, 4, 1)))
    )
    lists = np.column_stack([X.dose**2, put(X.water, 7, -999)]).tolist()
    assert "'v[1]' is -999 in 1 row (first: row 8)" in warned(X.assign(v=lists))
    matrix = np.column_stack([X.year, X.dose, put(X.water, 7, -999)])
    for form in (np.asarray, sparse.csr_array):
        with pytest.warns(TdgWarning, match=r"'x2' is -999 in 1 row \(first: row 8\)"):
            fit(form(matrix), groups=[0])


def test_a_code_in_many_columns_is_one_warning():
    markers = np.random.default_rng(0).choice([0, 1, 2, -9], (N, 300), p=[0.5, 0.3, 0.15, 0.05])
    said = warned(X.join(pd.DataFrame(markers).add_prefix("m")))
    assert said.count("\n") == 0
    assert 'at least 197 more columns. If so, set missing = ["-9"]' in said


def test_skewed_but_honest_columns_pass():
    rng = np.random.default_rng(1)
    honest = {
        "income": rng.lognormal(10, 1.2, N).round(),
        "gain": put(np.geomspace(100, 40_000, N).round() * (ROW % 12 == 11), [1, 2], 99_999),
        "allele": put(0 * ROW, 4, 2),
        "contrast": ROW % 3 - 1,
        "age": put(rng.integers(18, 95, N), [1, 2], 99),
        "season": np.array([92, 95, 99])[ROW % 3],
        "count": rng.integers(0, N, N),
    }
    assert warned(X.assign(**honest)) == ""


def test_missing_empties_codes_in_the_fit_and_in_new_rows(tmp_path):
    x, y = X.assign(dose=put(X.dose, [1, 2], -999)), put(Y, 3, -1).rename("yield")
    coded = fit(x, y, missing={"dose": [-999], "yield": -1})
    blank = fit(x.replace(-999, np.nan), y.replace(-1, np.nan))
    coded.save(tmp_path)
    for each in (coded, load(tmp_path)):
        np.testing.assert_allclose(each.predict(x), blank.predict(x.replace(-999, np.nan)))
    assert "Left out 1 row with no 'y'" in str(coded.transfer(x[:9], y[:9].to_numpy()).summary_)
    matrix = x[["year", "dose"]].to_numpy(int)
    expected = fit(np.where(matrix < 0, np.nan, matrix), groups=[0]).coef_
    np.testing.assert_allclose(fit(matrix, groups=[0], missing=-999).coef_, expected)
    assert matrix.min() == -999
    with pytest.raises(InputError, match=r"no column 'dosis' \(in 'missing'\)"):
        fit(missing={"dosis": [-999]})


@pytest.mark.parametrize("others", [0, 500])
def test_features_that_add_up_to_the_response_are_named(others):
    rng = np.random.default_rng(0)
    grain = (Y * rng.uniform(0.3, 0.6, N)).round(1)
    noise = pd.DataFrame(rng.normal(size=(N, others))).add_prefix("n")
    x = X.assign(grain=grain, straw=(Y - grain).round(1)).join(noise)
    assert "cells, 'grain', 'straw' together reproduce the response" in warned(x)
    assert "reproduce" not in warned(x.drop(columns="straw"))


@pytest.mark.parametrize("serial", [1000 + 10 * ROW, -0.25 * ROW, ROW * 7 % N], ids=range(3))
def test_serial_numbers_in_any_step_and_order(serial):
    assert "'plot' may be an identifier" in warned(X.assign(plot=serial))


def test_serial_numbers_with_rows_left_out():
    assert "'plot' may be" in warned(X.assign(plot=5 * ROW), put(Y, [7, 100], np.nan))


def test_a_feature_that_varies_in_its_last_digits_is_named():
    assert "'far' varies only in its last digits" in warned(X.assign(far=2e5 + 1e-10 * X.water**2))


def test_screening_converges_on_a_feature_far_from_zero():
    rng = np.random.default_rng(0)
    near = X[GROUPS].join(pd.DataFrame(1e-5 * rng.normal(size=(N, 30))).add_prefix("s"))
    y = 2e5 * near.s0 * (X.year - 2018) + 1e5 * near.s1 + rng.normal(size=N)
    far, model = near.assign(s0=near.s0 + 2e6), TensorDG(GROUPS, "spectral", alpha=0.02, cv=2)
    expected = model.fit(near, y).predict(near)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*(converge|last digits)")
        np.testing.assert_allclose(model.fit(far, y).predict(far), expected, atol=1e-2)


def test_a_continuous_group_column_is_pointed_out():
    x, y = trial(3_000)
    rng = np.random.default_rng(0)
    for values in (x.dose, rng.normal(45, 12, len(x)).round()):
        assert "looks continuous" in warned(x.assign(year=values), y)
    codes = rng.choice(60, len(x), p=rng.dirichlet(np.ones(60)))
    assert warned(x.assign(year=codes), y) == ""


@pytest.mark.parametrize("label", ["sand.", "ｓａｎｄ", "sa nd", "(Sand)", "sand\u200b"])
def test_labels_that_differ_in_punctuation_or_width(label):
    assert f"{label!r} differed from 'sand'" in warned(X.assign(soil=put(X.soil, 3, label)))


def test_signs_and_decimal_marks_tell_labels_apart():
    labels = ["A", "A+", "A-", "1.5", "15", "-15", "1-5", "<5", ">5", "5", ".5", "1/5"]
    assert warned(X.assign(grade=np.resize(labels, N))) == ""


@pytest.mark.parametrize("carriers", [70, 10])
def test_a_rare_homozygote_stays_apart(carriers):
    marker = ["aa"] * 2 + ["Aa"] * carriers + ["AA"] * (N - 2 - carriers)
    assert cohort(X.assign(m=marker)).encoder.categories["m"].labels.texts == ("AA", "Aa", "aa")


def test_na_among_numeric_levels_is_missing():
    x = X.assign(year=put(X.year.astype(str), [4, 8], "NA"), site=X.site.replace("Cedar", "NA"))
    years = cohort(x).encoder.groups
    assert [labels.texts for labels in years] == [
        ("Alder", "Birch", "NA"),
        ("2019", "2020", "2021"),
    ]
    assert warned(x) == "Left out 2 rows with no 'year', written 'NA' (first: row 5)."
    assert "other" in cohort(x, recode={"year": {"NA": "other"}}).encoder.groups[1].texts


def test_words_for_missing_mean_in_frames_what_they_do_in_text():
    texts = put(X.water.astype(str), 5, "#DIV/0!")
    words = X.assign(soil=put(put(X.soil, 1, "?"), 2, "NA"), water=texts)
    blanks = X.assign(soil=put(X.soil, [1, 2], None), water=put(X.water, 5, np.nan))
    np.testing.assert_allclose(fit(words).predict(words), fit(blanks).predict(blanks))


def test_a_row_of_units_in_a_frame_is_named():
    x, y = X.assign(dose=put(X.dose.astype(str), 0, "kg/ha")), put(Y.astype(str), 0, "t/ha")
    with pytest.raises(InputError, match="second header, or units, in row 1"):
        cohort(x.assign(year="all"), y)


def test_dates_and_times_as_text_are_no_identifiers():
    expected = cohort(X.assign(sown=DAYS)).design.mean
    found = cohort(X.assign(sown=DAYS.dt.strftime("%d %b %Y"))).design.mean
    np.testing.assert_allclose(found, expected)
    clock = cohort(X.assign(at=[f"{n // 30}:{n % 30:02}" for n in ROW])).encoder.profiles["at"]
    assert (clock.kind, clock.maximum) == ("time", pytest.approx((11 + 29 / 60) / 24))
    said = warned(X.assign(sown=DAYS.dt.strftime("%m/%d/%Y")))
    assert "'sown' holds dates and was left out, as '04/01/2019' cannot be read" in said


def test_periods_and_intervals_are_labels():
    month = pd.period_range("2020-01", periods=3, freq="M")[X.year - 2019]
    x = X.assign(year=month, band=pd.cut(X.dose, [-1, 5, 10]))
    model = fit(x)
    assert model.levels_[1] == ["2020-01", "2020-02", "2020-03"]
    as_text = x.astype({"year": str, "band": str})
    np.testing.assert_array_equal(model.predict(x), model.predict(as_text))


def test_rows_are_flagged_and_each_cause_is_one_warning(model):
    rows = X.head(6).assign(
        dose=[5, None, 5000, -999, None, 12], soil=["clay", "clay", "peat", "clay", "?", "clay"]
    )
    schema, batches = Predictor(model._model).table(from_table(pa.table(rows)))
    assert schema.names[-2:] == ["status", "flags"]
    assert next(batches)["flags"].to_pylist() == [
        "",
        "filled in: dose",
        "far outside the range: dose; unseen category: soil",
        "far outside the range: dose",
        "filled in: dose, soil",
        "",
    ]
    with pytest.warns(TdgWarning) as caught:
        model.predict(rows)
    far, filled, unseen = (str(warning.message) for warning in caught)
    assert "2 values in 'dose' (first: row 3; in training 0 to 10)" in far
    assert "2 values in 'dose' (first: row 2); 1 value in 'soil' (first: row 5)" in filled
    assert "1 value in 'soil' (first: row 3)" in unseen
    with warnings.catch_warnings(action="error"):
        model.predict(trial(seed=1)[0])


def test_a_code_is_far_even_if_training_had_it_or_the_range_is_wide():
    x = X.assign(dose=put(X.dose, 0, -999), income=np.exp(X.water / 2))
    with pytest.warns(TdgWarning, match="1 value in 'dose'.*1 value in 'income'"):
        fit(x).predict(x.head(1).assign(income=-999))


@pytest.mark.parametrize(
    "blank", [{"dose": None}, {"dose": None, "water": None}, {"soil": "peat"}], ids=str
)
def test_intervals_cover_with_features_blank(model, blank):
    x, y = trial(4_000, seed=1)
    lower, upper = model.predict_interval(x.assign(**blank), 0.9)
    assert 0.88 < ((lower <= y) & (y <= upper)).mean() < 0.98


def test_a_changed_kind_is_converted_where_that_is_certain():
    x = X.assign(sown=DAYS, wet=ROW % 2 == 0, zip=np.resize(["01", "02", "30"], N))
    model = fit(x)
    for change in (
        {"sown": DAYS.dt.date},
        {"sown": DAYS.dt.strftime("%b %d, %Y")},
        {"wet": x.wet * 1},
        {"wet": np.where(x.wet, "Yes", "FALSE")},
        {"dose": x.dose.astype(str)},
        {"zip": x.zip.astype(int)},
    ):
        np.testing.assert_allclose(model.predict(x.assign(**change)), model.predict(x))
    assert np.isfinite(model.predict(x.assign(sown=np.nan))).all()
    for change, message in (
        ({"sown": 43559}, "'sown' held dates in training, but row 1 has '43559'.*YYYY-MM-DD"),
        ({"sown": "04/23/2019"}, "'sown' held dates"),
        ({"dose": DAYS}, "'dose' held numbers"),
        ({"dose": "5%"}, "'dose' held numbers"),
        ({"soil": 2}, "'soil' held labels such as 'clay'"),
    ):
        with pytest.raises(InputError, match=message):
            model.predict(x.assign(**change))


def test_numbers_are_recoded_before_they_are_matched():
    shifted = cohort(recode={"year": {"2019": "2020", "2020": "2021", "2021": "2022"}})
    np.testing.assert_array_equal(shifted.design.mean, cohort().design.mean)


def test_a_frame_of_numbers_alone_is_checked_for_dates_too():
    x = X[[*GROUPS, "dose"]].assign(sown=DAYS)
    with pytest.raises(InputError, match="held dates"):
        fit(x).predict(x.assign(sown=43559.0))
