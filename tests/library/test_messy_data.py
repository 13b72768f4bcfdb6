"""Labels, missing values and degenerate data: each has a right answer, and is reported."""

import datetime as dt

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from library.cohorts import GROUPS, METHODS, everywhere, fitted, frame, said, small
from tdg import InputError, TdgWarning, TensorDG
from tdg.encode.census import take_census
from tdg.model.predict import Predictor
from tdg.settings import Columns
from tdg.table.source import from_table

TRUTH = small()
X, Y, N = frame(TRUTH), TRUTH.y, len(TRUTH.y)
ROW = np.arange(N)
SEEDED = settings(derandomize=True, database=None, deadline=None, max_examples=40)


def fit(x=X, y=Y, weight=None, method="additive", groups=GROUPS, **options):
    return TensorDG(groups, method, cv=2, **options).fit(x, y, weight)


def relabelled(labels, x=X):
    return x.assign(g1=pd.Series(labels).take(x.g1 - 1).to_numpy())


@pytest.fixture(scope="module")
def clean():
    return fit()


@pytest.mark.parametrize(
    "labels",
    [
        ["01", "1", "001", "2", "10"],
        ["NA", "None", "null", "nan", "?"],
        [dt.date(2020, month, 1) for month in range(1, 6)],
        list(pd.date_range("2020-01-01 12:00", periods=5)),
        [0.5, 1.0, 1.5, 10.0, 2.0],
        ["<script>", "a|b", "$x$", "東京", "=1+1"],
    ],
    ids=lambda labels: str(labels[0]),
)
def test_labels_are_labels(labels, clean, tmp_path):
    model = fit(relabelled(labels))
    assert set(model.levels_[0]) == set(labels)
    np.testing.assert_allclose(model.predict(relabelled(labels)), clean.predict(X), atol=1e-8)


def test_levels_sort_as_numbers_and_match_across_types(clean):
    model = fit(relabelled([9, 10, 2020, 11, 100]))
    assert model.levels_[0] == [9, 10, 11, 100, 2020]
    for kind in (float, str, "category"):
        x = relabelled([9, 10, 2020, 11, 100]).astype({"g1": kind})
        np.testing.assert_allclose(model.predict(x), clean.predict(X), atol=1e-8)


def test_booleans_and_dictionaries_are_labels():
    model = fit(X.assign(g1=X.g1 > 2, g2=X.g2.astype(str).astype("category")))
    assert model.levels_ == [[False, True], ["1", "2", "3", "4", "5"]]
    rows = X.head(2)
    np.testing.assert_array_equal(
        model.predict(rows.assign(g1="TRUE")), model.predict(rows.assign(g1=True))
    )


def test_stray_case_spaces_and_accents_in_labels(clean):
    x = relabelled(["Zürich", "Bern", "Genf", "Chur", "Sion"])
    x.loc[[0, 1, 2], "g1"] = [" Zürich ", "ZÜRICH", "Zu\u0308rich"]
    model = fit(x)
    np.testing.assert_allclose(model.predict(x), clean.predict(X), atol=1e-8)
    assert "'ZÜRICH' differed from a commoner label only in case" in said(model)
    assert len(fit(x, label_case="keep").levels_[0]) == 6


def test_a_users_column_named_like_ours_is_kept():
    x = X.rename(columns={"g1": "term", "x1": "prediction", "x2": "y"})
    model = fit(x, groups=["term", "g2"])
    assert list(model.coef_table().columns[:3]) == ["term", "g2", "tdg_term"]
    schema, batches = Predictor(model._model).table(from_table(pa.Table.from_pandas(x)))
    out = pa.Table.from_batches(batches, schema).to_pandas()
    np.testing.assert_array_equal(out.prediction, x.prediction)
    np.testing.assert_allclose(out.tdg_prediction, model.predict(x))


def test_categories_are_encoded_and_gaps_filled_as_by_hand():
    kind = pd.Series(["a", "a", "b", None])[ROW % 4].to_numpy()
    x = X.assign(x1=X.x1.where(ROW % 7 > 0), kind=kind)
    by_hand = X.assign(x1=x.x1.fillna(x.x1.mean()), none=ROW % 4 == 3, b=ROW % 4 == 2)
    model = fit(x)
    assert model.terms_[-2:] == ["kind=(missing)", "kind=b"]
    np.testing.assert_allclose(model.predict(x), fit(by_hand).predict(by_hand), atol=1e-8)
    assert "Filled 120 missing values" in said(model)
    assert "'kind' is categorical, with 3 labels; the reference is 'a'" in said(model)


def test_gaps_in_wide_data_are_filled_as_by_hand():
    truth = small(features=60, sparsity=4)
    x = frame(truth).round()
    x.iloc[:, 2:] = x.iloc[:, 2:].mask(np.random.default_rng(0).random((N, 60)) < 0.1)
    np.testing.assert_allclose(
        fit(x, truth.y).coef_, fit(x.fillna(x.mean()), truth.y).coef_, atol=1e-7
    )


def test_a_stray_word_is_named_with_its_row():
    with pytest.raises(InputError, match="'x1' should hold numbers, but row 8 has 'oops'"):
        fit(X.assign(x1=X.x1.astype(object).where(ROW != 7, "oops")))


def test_identifiers_and_a_disguised_response_are_pointed_out():
    grade = Y.round()
    x = X.assign(name=[f"p{i}" for i in ROW], serial=ROW, grade=[f"grade {g}" for g in grade + 0])
    x["site"] = "site " + (10 * X.g1 + X.g2).astype(str)
    notes = said(fit(x.assign(long=[str(10**19 + i) for i in range(N)]), grade))
    assert "'name' looks like an identifier" in notes
    assert "'long' looks like an identifier" in notes
    assert "'site' has one label in each cell" in notes
    assert "'serial' may be an identifier" in notes
    assert "'grade' alone explains the response" in notes


def test_unusable_rows_are_left_out_and_counted():
    x, y, weight = X.assign(g1=X.g1.where(ROW != 3)), np.where(ROW < 2, np.nan, Y), (ROW != 9) * 1.0
    keep = ~np.isin(ROW, [0, 1, 3, 9])
    with pytest.warns(TdgWarning, match="Left out"):
        model = fit(x, y, weight)
    np.testing.assert_allclose(model.coef_, fit(X[keep], Y[keep]).coef_, atol=1e-9)
    for text in (
        "2 rows with no 'y' (first: row 1)",
        "1 row with no 'g1'",
        "1 row with a weight of zero",
    ):
        assert text in said(model)


def test_a_level_whose_rows_were_all_dropped_is_unknown():
    model = fit(y=np.where(X.g1 == 5, np.nan, Y))
    assert model.levels_[0] == [1, 2, 3, 4]
    assert "Every row of '5' in 'g1' was left out" in said(model)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"x": X.assign(x2=X.x2.where(ROW != 4, np.inf))}, "'x2' is infinite in row 5"),
        ({"y": np.where(ROW == 4, -np.inf, Y)}, "'y' is infinite in row 5"),
        ({"weight": np.where(ROW == 4, -1, 1)}, "negative in row 5"),
        ({"weight": np.zeros(N)}, "no rows to fit: it has 840 rows with a weight of zero"),
        ({"y": Y[1:]}, "X has 840 rows, but y has 839"),
        ({"y": pd.Series(["yes"] * N)}, "should hold numbers"),
        ({"x": X.head(0), "y": Y[:0]}, "no rows to fit"),
        ({"groups": ["g1", "x1"]}, "'x1' has 840 levels in 840 rows"),
        ({"groups": ["g1", "g1"]}, "named twice"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(InputError, match=message):
        fit(**arguments)


@pytest.mark.parametrize(
    ("groups", "message"), [((4_000, 2), "limit is 3,000"), ((70, 70, 70), "limit is 250,000")]
)
def test_too_many_levels_or_cells_are_refused(groups, message):
    rng = np.random.default_rng(0)
    x = np.column_stack([*(rng.integers(0, n, 50_000) for n in groups), rng.random(50_000)])
    with pytest.raises(InputError, match=message):
        TensorDG(list(range(len(groups)))).fit(x, x[:, -1])


def test_too_many_features_are_refused_from_the_schema():
    wide = pa.FixedSizeListArray.from_arrays(pa.array(np.zeros(4_200_000, np.int8)), 2_100_000)
    with pytest.raises(InputError, match="limit is 2,000,000"):
        TensorDG(["g"]).fit(pa.table({"g": [1, 1], "x": wide}), [0.0, 1.0])


@pytest.mark.parametrize("method", METHODS)
def test_constant_and_duplicate_columns_change_no_prediction(method):
    x = X.assign(seven=7.0, empty=np.nan, twin=X.x1)
    model = fit(x, method=method)
    assert not model.coef_[5:7].any()
    np.testing.assert_allclose(model.coef_[0], model.coef_[7], atol=1e-7)
    assert np.abs(model.predict(x) - fit(method=method).predict(X)).mean() < 0.1
    assert "of no use: 'seven', 'empty'" in said(model)
    assert "'twin = x1'" in said(model)


def test_timestamps_keep_their_precision(clean):
    seconds = X.assign(x1=1.7e9 + X.x1)
    np.testing.assert_allclose(fit(seconds).predict(seconds), clean.predict(X), atol=1e-5)
    dates = X.assign(x1=pd.Timestamp("2024-01-01") + pd.to_timedelta(X.x1, "D"))
    np.testing.assert_allclose(fit(dates).coef_, clean.coef_, atol=1e-7)


FIRST = ~X.duplicated(GROUPS).to_numpy()
DEGENERATE = {
    "constant within a cell": (X.assign(x1=X.x1.where(X.g1 > 1, 3.0)), Y),
    "varies in one cell only": (X.assign(x1=X.x1 * (X.g1 + X.g2 == 2)), Y),
    "constant within every cell": (X.assign(x1=X.g1 * X.g2), Y),
    "only constant features": (X.assign(**dict.fromkeys(X.columns[2:], 1.0)), Y),
    "some one-row cells": (X[FIRST | (X.g1 < 4)], Y[FIRST | (X.g1 < 4)]),
    "only one-row cells": (X[FIRST], Y[FIRST]),
    "one row": (X.head(1), Y[:1]),
    "two rows": (X.iloc[[0, -1]], Y[[0, -1]]),
    "one cell": (X.head(40), Y[:40]),
    "a diagonal": (X[X.g1 == X.g2], Y[X.g1 == X.g2]),
    "one level": (X.assign(g2="all"), Y),
    "a response of cell means": (X, X.g1 * X.g2 * 1.0),
    "a response equal to a feature": (X, X.x1.to_numpy()),
    "a zero response": (X, 0 * Y),
    "a huge response": (X, 1e100 * Y),
    "an outlier": (X.assign(x1=X.x1.where(ROW > 0, 1e12)), Y),
}


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("method", ["auto", "spectral"])
@pytest.mark.parametrize(("x", "y"), DEGENERATE.values(), ids=DEGENERATE)
def test_degenerate_data_gives_finite_answers(x, y, method, intercept):
    model = fit(x, y, method=method, fit_intercept=intercept)
    assert np.isfinite(model.coef_table()[["estimate", "std_error"]]).all(axis=None)
    lower, upper = model.predict_interval(x)
    assert np.isfinite([lower, upper]).all()
    assert (lower <= upper).all()


@pytest.mark.parametrize("method", METHODS)
def test_a_constant_response_is_predicted(method):
    model = fit(y=np.full(N, 2.5), method=method)
    np.testing.assert_allclose(model.predict(everywhere(TRUTH)), 2.5)
    assert "The response 'y' is constant" in said(model)


@pytest.mark.parametrize("method", ["auto", "spectral"])
def test_one_group_column_gives_each_level_its_slopes(method):
    truth = small(levels=(6,), ranks=(2, 2), rows=200)
    np.testing.assert_allclose(fitted(truth, method, ranks=(2, 2)).coef_, truth.coef, atol=0.25)


def test_predict_takes_rows_as_they_come():
    x = X.assign(kind=np.where(ROW % 2, "a", "b"))
    model = fit(x)
    expected = model.predict(x)
    assert model.predict(x.head(0)).shape == (0,)
    np.testing.assert_allclose(model.predict(x.tail(1)), expected[-1:])
    np.testing.assert_allclose(model.predict(x.iloc[::-1, ::-1].assign(extra="z")), expected[::-1])
    np.testing.assert_allclose(model.predict(x.rename(columns=lambda c: f" {c.upper()}")), expected)
    with pytest.warns(TdgWarning, match="no category seen in training: 840 values in 'kind'"):
        unseen = model.predict(x.assign(kind="c"))
    np.testing.assert_allclose(
        unseen, np.mean([model.predict(x.assign(kind=k)) for k in "ab"], axis=0)
    )
    with pytest.raises(InputError, match="no column 'x3'"):
        model.predict(x.drop(columns="x3"))
    with pytest.raises(InputError, match="'x3' is infinite in row 1"):
        model.predict(x.assign(x3=np.inf))


LABEL = st.text("abé01 _<|", min_size=1, max_size=3).map(lambda text: f"k{text}k")
ROWS = st.tuples(st.integers(-3, 3), LABEL, st.none() | st.floats(-1e9, 1e9))


@SEEDED
@given(st.lists(ROWS, min_size=1, max_size=15))
def test_the_encoder_loses_nothing(rows):
    group, kind, value = map(list, zip(*rows, strict=True))
    table = pa.table({"g": group, "kind": kind, "v": pa.array(value, pa.float64()), "y": group})
    encoder = take_census(from_table(table), Columns(groups=["g"], response="y")).encoder
    batch, category = table.to_batches()[0], encoder.categories["kind"]
    matrix = encoder.matrix(batch, str)
    assert [encoder.groups[0].values[i] for i in encoder.levels(batch)[:, 0]] == group
    reference = f"kind={category.labels.texts[category.reference]}"
    decoded = [encoder.terms[row.argmax()] if row.any() else reference for row in matrix[:, :-1]]
    assert decoded == [f"kind={label}" for label in kind]
    np.testing.assert_array_equal(matrix[:, -1], np.array(value, float))


@pytest.mark.filterwarnings("error::RuntimeWarning")
@SEEDED
@given(
    st.integers(0, 10**6), st.integers(1, 60), st.integers(1, 12), st.integers(1, 3), st.booleans()
)
def test_any_small_table_fits(seed, rows, features, groups, intercept):
    rng = np.random.default_rng(seed)
    values = rng.integers(0, 3, (rows, features)) * 10.0 ** rng.integers(-8, 9, features)
    values[rng.random(values.shape) < 0.1] = np.nan
    x = np.column_stack([rng.integers(0, 3, (rows, groups)), np.ones(rows), values])
    options = {"groups": list(range(groups)), "fit_intercept": intercept}
    model = fit(x, rng.integers(0, 4, rows), rng.lognormal(size=rows), METHODS[seed % 3], **options)
    assert np.isfinite(model.predict_interval(x)).all()
    assert np.isfinite(model.coef_).all()
