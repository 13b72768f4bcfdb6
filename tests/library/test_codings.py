"""Warnings of small codes in a fit, and of another coding in new rows."""

import warnings

import numpy as np
import pandas as pd
import pytest

from tdg import TensorDG

ROWS = 400


def fit(X, groups="g", **options):
    X = pd.DataFrame(X).assign(g=np.resize(["a", "b"], ROWS))
    y = np.random.default_rng(1).normal(50, 1, ROWS)
    return TensorDG(groups, method="pooled", cv=0, screening=False, **options).fit(X, y)


def code_warnings(X):
    return " ".join(text for text in fit(X).summary_["warnings"] if text.startswith("A code"))


def doses(rows, markers=60, seed=0):
    frequency = np.random.default_rng(0).uniform(0.1, 0.5, markers)
    x = np.random.default_rng(seed + 1).binomial(2, frequency, (rows, markers))
    return pd.DataFrame(x).add_prefix("snp")


def said(model, X):
    with warnings.catch_warnings(record=True) as found:
        warnings.simplefilter("always")
        model.predict(X.assign(g="a"))
    return " ".join(str(each.message) for each in found)


@pytest.mark.parametrize(
    ("scale", "codes"),
    [(5, [8, 9]), (5, [-2, -1]), (2, [9]), (2, [-9, -8]), (7, [9]), (4, [7, 8, 9]), (5, [8, 99])],
)
def test_small_codes_beside_a_scale_are_named(scale, codes):
    values = np.random.default_rng(0).integers(1, scale + 1, ROWS)
    values[::15] = np.resize(codes, len(values[::15]))
    text = code_warnings({"educ": values})
    assert f"otherwise 1 to {scale}." in text and all(f'"educ={code}"' in text for code in codes)


def test_counts_and_bipolar_scales_are_no_codes():
    rng = np.random.default_rng(0)
    columns = {f"count{j}": rng.poisson(1 + j / 20, ROWS) for j in range(60)}
    for j, scale in enumerate([[-2, -1, 1, 2], [-1, 0, 1], [-1, 1], range(-3, 4), range(1, 10)]):
        columns[f"scale{j}"] = rng.choice(scale, ROWS)
    assert not code_warnings(columns)
    severity = rng.uniform(0.15, 0.45, 60)
    assert not code_warnings(pd.DataFrame(rng.binomial(3, severity, (ROWS, 60))).add_prefix("item"))
    assert not code_warnings(doses(ROWS) - 1)


@pytest.mark.parametrize("code", [-1, 3, 5])
def test_a_code_that_recurs_across_markers_is_named(code):
    table = doses(ROWS).mask(np.random.default_rng(2).random((ROWS, 60)) < 0.03, code)
    assert f'missing = ["{code}"]' in code_warnings(table)
    other = np.linspace(-2, 8, ROWS)  # which the remedy must leave alone
    assert f'missing = ["snp*={code}"]' in code_warnings(table.assign(rain=other))


@pytest.fixture(scope="module")
def model():
    return fit(doses(ROWS))


def test_another_coding_of_doses_is_a_warning(model):
    new = doses(60, seed=1)
    assert "lower than in training" in said(model, new - 1)
    assert "lower than in training" in said(model, new / 2)
    assert "mirror those in training" in said(model, 2 - new)
    rare = doses(ROWS).mean().idxmin()
    text = said(model, new.assign(**{rare: 2 - new[rare]}))
    assert f"1 marker mirror those in training: {rare!r}" in text


def test_new_subjects_of_the_same_coding_raise_no_warning(model):
    for seed, rows in enumerate([1, 3, 12, 30, 200] * 4):
        new = doses(rows, seed=seed + 1)
        assert not said(model, new) and not said(model, pd.concat([new] * 25))


def test_other_units_are_a_warning():
    rng = np.random.default_rng(0)
    old, new = (pd.DataFrame(rng.normal(size=(n, 8))).add_prefix("x") for n in (ROWS, 80))
    model = fit(old)
    assert "times as much as in training" in said(model, new / 2.54)
    assert "higher than in training" in said(model, new + 1) and not said(model, new)


def test_times_of_day_are_numbers():
    minutes = np.resize(np.arange(36) * 15 + 480, ROWS)
    times = [f"{each // 60:02}:{each % 60:02}" for each in minutes]
    model = fit({"at": times})
    assert model.terms_ == ["at"]
    np.testing.assert_allclose(model.coef_, fit({"at": minutes / 1440}).coef_, atol=1e-8)


@pytest.mark.parametrize("word", [".", "-", "None", "n.a.", "NaN", "#DIV/0!"])
def test_what_is_missing_among_numbers_is_no_level_among_them(word):
    year = np.resize(["2020", "2021", "2021", word, "2020"], ROWS)
    model = fit({"year": year, "x": np.arange(ROWS) % 7}, ["g", "year"])
    assert model.levels_[1] == ["2020", "2021"]
