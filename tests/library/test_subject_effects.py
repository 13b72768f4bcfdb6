"""Known subjects' own effects, against the mixed model that was planted."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

from tdg import InputError, TdgWarning, TensorDG, load

GROUPS = ["clinic", "arm"]


def visits(patients=200, each=5, seed=0):
    """Rows, and their linear predictor with and without the patient's effect of deviation one."""
    rng = np.random.default_rng(seed)
    who = np.repeat(np.arange(patients), each)
    rows = pd.DataFrame({"patient": [f"p{k:03}" for k in who], "x": rng.standard_normal(len(who))})
    rows = rows.assign(clinic=rng.integers(3, size=len(who)), arm=rng.integers(2, size=len(who)))
    common = (0.5 * rows.x + 0.4 * rows.clinic - 0.3 * rows.arm).to_numpy()
    return rows, common, common + rng.standard_normal(patients)[who], rng


@pytest.fixture(scope="module")
def study():
    rows, common, value, rng = visits(300, 8)
    y = value + 0.5 * rng.standard_normal(len(rows))
    old = (np.arange(len(rows)) % 8 < 4) & (rows.patient < "p200").to_numpy()
    model = TensorDG(GROUPS, "additive", cv=3, subject="patient", subject_effects=True)
    return rows, common, y, old, model.fit(rows[old], y[old])


def test_known_subjects_get_the_best_linear_prediction_and_its_interval(study):
    rows, common, y, old, model = study
    test = ~old & (rows.patient < "p200").to_numpy()
    means = pd.Series((y - common)[old]).groupby(rows.patient[old].to_numpy()).mean()
    best = common[test] + means[rows.patient[test]].to_numpy() / (1 + 0.25 / 4)
    error = np.mean((model.predict(rows[test]) - y[test]) ** 2)
    assert error < 1.08 * np.mean((best - y[test]) ** 2)
    lower, upper = model.predict_interval(rows[test])
    assert 0.92 < np.mean((lower < y[test]) & (y[test] < upper)) < 0.98
    stated = {one["kind"]: one["mse"] for one in model.summary_["errors"]}
    assert stated["new rows"] == pytest.approx(error, rel=0.4)
    assert stated["new subjects"] > 2 * stated["new rows"]


def test_new_subjects_and_the_coefficients_are_as_without_the_setting(study, tmp_path):
    rows, _, y, old, model = study
    plain = TensorDG(GROUPS, "additive", cv=3, subject="patient").fit(rows[old], y[old])
    new = rows[rows.patient >= "p200"]
    np.testing.assert_allclose(model.predict_interval(new), plain.predict_interval(new))
    np.testing.assert_array_equal(model.coef_, plain.coef_)
    with pytest.warns(TdgWarning, match="no column 'patient'"):
        np.testing.assert_allclose(model.predict(rows.drop(columns="patient")), plain.predict(rows))
    for name, one in {"plain": plain, "keyed": model}.items():
        one.save(tmp_path / name)
        stored = b"".join(path.read_bytes() for path in (tmp_path / name).iterdir())
        assert (b"p123" in stored) == (one is model)
    np.testing.assert_array_equal(load(tmp_path / "keyed").predict(rows), model.predict(rows))


def test_a_subject_keeps_its_effect_at_a_new_level(study):
    rows, common, y, old, model = study
    there = rows[old].assign(clinic=-1)
    own = (y - common)[old]
    model = model.set_params(unseen_levels="average")
    with pytest.warns(TdgWarning):
        averaged = model.predict(there)
    adapted = model.set_params(unseen_levels="error").transfer(there[::9], y[old][::9])
    for found in (averaged, adapted.predict(there)):
        assert np.corrcoef(found - 0.5 * there.x, own)[0, 1] > 0.8
    np.testing.assert_allclose(adapted.predict(rows), model.predict(rows))


@pytest.mark.parametrize("family", ["poisson", "binomial", "logged"])
def test_other_families_come_near_each_subjects_own_mean(family):
    rows, _, value, rng = visits(120, 12, seed=1)
    options, mean = {"family": family}, np.exp(value)
    if family == "logged":
        options, y = {"log_response": True}, mean * rng.lognormal(-0.125, 0.5, len(rows))
    elif family == "poisson":
        y = rng.poisson(mean)
    else:
        rows["n"], options["trials"], mean = 10, "n", special.expit(value)
        y = rng.binomial(10, mean)
    old = np.arange(len(rows)) % 12 < 6
    model = TensorDG(GROUPS, "additive", cv=2, subject="patient", subject_effects=True, **options)
    found = model.fit(rows[old], y[old]).predict(rows[~old])
    link = special.logit if "n" in rows else np.log
    assert np.mean((link(found) - value[~old]) ** 2) < 0.2 * value.var()
    assert found.mean() == pytest.approx(mean[~old].mean(), rel=0.1)
    (lower, upper), held = model.predict_interval(rows[~old]), mean if "n" in rows else y
    assert 0.91 < np.mean((lower <= held[~old]) & (held[~old] <= upper)) < 0.995


def test_the_setting_needs_subjects_that_recur():
    rows, _, value, _ = visits(100, 1)
    with pytest.raises(InputError, match="'subject_effects' needs 'subject'"):
        TensorDG(GROUPS, subject_effects=True).fit(rows.drop(columns="patient"), value)
    with pytest.warns(TdgWarning, match="No 'patient' has more than one row"):
        TensorDG(GROUPS, "pooled", cv=0, subject="patient", subject_effects=True).fit(rows, value)
