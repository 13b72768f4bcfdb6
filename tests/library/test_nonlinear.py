"""Splines and the boosted feature, on planted curves."""

import inspect
from dataclasses import replace
from importlib import metadata

import numpy as np
import pandas as pd
import pytest
from scipy import sparse, special

from library.cohorts import GROUPS, everywhere, frame, said, small
from tdg import InputError, TensorDG, load
from tdg.settings import Columns, Settings
from tdg.stages.graph import Executor
from tdg.stages.ingest import ingest
from tdg.stages.prepare import prepare
from tdg.store import cache
from tdg.table.source import from_table

X, NEW = (
    frame(small(features=3, ranks=(2, 2, 2), rows=150)),
    everywhere(small(features=3, ranks=(2, 2, 2)), 100),
)
NOISE = 0.3 * np.random.default_rng(0).standard_normal(len(X))
SHAPES = {
    "line": lambda x: x.x1 + 0.2 * x.g1 * x.x2,
    "curve": lambda x: np.sin(1.5 * x.x1) * x.g1 / 2 + x.x2,
    "interaction": lambda x: np.tanh(x.x1) * np.tanh(x.x2) * 3,
}


def fitted(shape, nonlinear, **options):
    options = {"method": "additive", "cv": 2, "nonlinear": nonlinear} | options
    return TensorDG(GROUPS, **options).fit(X, SHAPES[shape](X) + NOISE)


def error(model, shape):
    return np.mean((model.predict(NEW) - SHAPES[shape](NEW)) ** 2)


@pytest.mark.parametrize(("shape", "choice"), [("curve", "splines"), ("interaction", "boosted")])
def test_auto_finds_the_features_that_a_shape_needs(shape, choice, tmp_path):
    model, linear = fitted(shape, "auto"), fitted(shape, "none")
    assert choice in said(model).partition("'nonlinear' chose")[2].partition(".")[0]
    assert error(model, shape) < 0.15 * error(linear, shape)
    model.save(tmp_path)
    np.testing.assert_array_equal(load(tmp_path).predict(NEW), model.predict(NEW))


def test_auto_stays_linear_for_a_line_and_only_a_curve_gets_advice():
    model = fitted("line", "auto")
    assert "'nonlinear' chose none" in said(model)
    np.testing.assert_allclose(model.predict(NEW), fitted("line", "none").predict(NEW), atol=1e-6)
    assert not fitted("line", "none").summary_["advice"]
    assert "nonlinear = 'auto'" in fitted("curve", "none").summary_["advice"][0]


def test_splines_go_on_in_a_straight_line_beyond_the_data():
    far = NEW[:1].loc[[0] * 3].assign(x1=[10, 20, 30])
    values = fitted("curve", "splines").predict(far)
    assert values[2] - values[1] == pytest.approx(values[1] - values[0])


def test_the_boosted_feature_does_not_leak_noise_into_the_reported_error():
    model = TensorDG(GROUPS, "additive", cv=2, nonlinear="boosted").fit(X, NOISE)
    assert min(s["mse"] for s in model.summary_["candidates"]) > 0.98 * NOISE.var()


def test_a_fold_boosts_and_linearises_without_its_held_out_responses():
    truth, run = small(rows=60), Executor(Settings(family="binomial", nonlinear="boosted", cv=2))

    def prepared(y):
        rows = from_table(replace(truth, y=y).table())
        return run(prepare, run(ingest, rows, Columns(groups=GROUPS, response="y")))

    y = (truth.y > 0) * 1
    before = prepared(y)
    held = (truth.cells[:, None] == before.cells[~before.views[1].active]).all(axis=2).any(axis=1)
    old, new = before.views[1], prepared(np.where(held, 1 - y, y)).views[1]
    np.testing.assert_array_equal(new.rows.mean[:, :-1], old.rows.mean[:, :-1])
    # Only the features' deviations are shared, and they enter the ridge's penalty.
    np.testing.assert_allclose(new.design.mean[old.active], old.design.mean[old.active], atol=5e-3)


@pytest.mark.parametrize("nonlinear", ["splines", "boosted"])
def test_curves_work_with_a_link_gaps_and_transfer(nonlinear):
    y = np.random.default_rng(0).binomial(1, special.expit(X.x1**2 - 1.5))
    gappy = X.assign(x3=X.x3.where(X.index % 7 > 0))
    model = TensorDG(GROUPS, "additive", cv=2, family="binomial", nonlinear=nonlinear).fit(gappy, y)
    for fit in (model, model.transfer(gappy[:60], y[:60])):
        assert np.abs(fit.predict(NEW) - special.expit(NEW.x1**2 - 1.5)).mean() < 0.07
        assert np.isfinite(fit.predict_interval(gappy)).all()


def test_splines_are_screened_where_features_outnumber_rows():
    x = frame(small(features=60, rows=60))
    y = 2 * np.cos(1.5 * x.x7.to_numpy()) + np.random.default_rng(0).standard_normal(len(x))
    model = TensorDG(GROUPS, "additive", cv=2, nonlinear="splines").fit(x, y)
    assert np.mean((model.predict(x) - 2 * np.cos(1.5 * x.x7)) ** 2) < 0.15
    assert all("x7" in term for term in model.summary_["selected"])


def test_a_sparse_matrix_is_refused():
    with pytest.raises(InputError, match="needs dense features"):
        TensorDG([0, 1], nonlinear="splines").fit(sparse.csr_array(X.to_numpy()), NOISE)


def test_a_boosted_slope_is_not_lost_between_the_splits():
    rng = np.random.default_rng(0)
    x = pd.DataFrame({"site": rng.integers(3, size=900), "day": 2.0 * rng.integers(11, size=900)})
    y = (5 + 3 * x.site) * x.day + 5 * rng.standard_normal(900)
    model = TensorDG(["site"], nonlinear="boosted", cv=2).fit(x, y)
    assert model.contrast((2,), (0,), term="day").estimate[0] == pytest.approx(6, rel=0.2)


def test_boosting_is_as_good_at_five_events_in_a_hundred_thousand():
    rng = np.random.default_rng(0)
    x = pd.DataFrame({"g1": rng.integers(3, size=900), "x1": rng.uniform(-2, 2, 900)})
    rate = 5e-5 * np.exp(np.cos(2 * x.x1))
    y = rng.poisson(1e5 * rate)
    for family, size in (("poisson", "exposure"), ("binomial", "trials")):
        model = TensorDG(["g1"], "pooled", cv=0, family=family, nonlinear="boosted", **{size: "n"})
        found = model.fit(x.assign(n=100_000), y).predict(x.assign(n=1))
        assert np.mean((found - rate) ** 2) < 0.1 * rate.var()


def test_installing_lightgbm_changes_the_cache_key(monkeypatch):
    before, version = cache.key_for("prepare"), metadata.version

    def without(name):
        return version(name.replace("lightgbm", "a package that is not installed"))

    monkeypatch.setattr(metadata, "version", without)
    monkeypatch.setattr(cache, "versions", inspect.unwrap(cache.versions))
    assert cache.key_for("prepare") != before
