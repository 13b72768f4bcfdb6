"""What the design promises to those who extend it."""

import dataclasses
import inspect
import json
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from library.cohorts import GROUPS, everywhere, fitted, frame, small
from tdg import GroupLassoScreen, InputError, TensorDG, candidates, load
from tdg.algebra.tensor import Tucker
from tdg.candidates.base import Candidate, Variances
from tdg.config import Config
from tdg.model.coefficients import joined
from tdg.settings import Settings, reads
from tdg.stages.graph import Executor
from tdg.store import model_files
from tdg.store.runs import open_run

ROOT = Path(__file__).parents[2]


def test_a_toy_candidate_joins_the_stack_without_a_change_to_any_stage(monkeypatch):
    truth = small()
    slopes = truth.coef * (truth.x.std(axis=0) / truth.y.std())[:, None, None]
    intercepts = (
        np.tensordot(truth.x.mean(axis=0), truth.coef, 1) - truth.y.mean()
    ) / truth.y.std()

    class Oracle(Candidate):
        name = "oracle"

        def coefficients(self):
            core = np.moveaxis(joined(np.moveaxis(slopes, 0, -1), intercepts), -1, 0)
            tucker = Tucker(np.eye(len(core)), core, (np.eye(5), np.eye(5)))
            return replace(self.training.constant(0.0), tuckers=(tucker,))

        def variances(self, cells):
            return Variances(np.zeros((len(cells), 3)))

    monkeypatch.setattr(candidates, "CANDIDATES", [Oracle, *candidates.CANDIDATES[::-1]])
    model = fitted(truth)
    assert {s["method"]: s["weight"] for s in model.summary_["candidates"]}["oracle"] == 1
    np.testing.assert_allclose(model.coef_, truth.coef, atol=1e-9)


def test_the_order_of_the_candidates_does_not_matter(monkeypatch):
    truth = small(noise=4.0)
    expected = fitted(truth).predict_interval(everywhere(truth))
    monkeypatch.setattr(candidates, "CANDIDATES", candidates.CANDIDATES[::-1])
    np.testing.assert_allclose(fitted(truth).predict_interval(everywhere(truth)), expected)


def test_a_stage_cannot_read_a_setting_that_is_not_in_its_cache_key():
    @reads("cv")
    def stage(settings, name):
        return getattr(settings, name)

    run = Executor(Settings(cv=3))
    assert run(stage, "cv") == 3
    with pytest.raises(AttributeError):
        run(stage, "method")


@pytest.mark.slow
def test_mypy_rejects_a_stage_given_the_wrong_input(tmp_path):
    pytest.importorskip("mypy")
    graph = (ROOT / "tdg" / "stages" / "graph.py").read_text(encoding="utf-8")
    wrong = tmp_path / "wrong.py"
    wrong.write_text(graph.replace("run(ols, cohort, screened,", "run(ols, screened, cohort,"))
    line = [sys.executable, "-m", "mypy", wrong]
    found = subprocess.run(line, cwd=ROOT, capture_output=True, text=True).stdout
    assert 'incompatible type "Screened"; expected "Cohort"' in found


def test_the_estimators_agree_with_the_settings():
    assert Settings.model_fields.keys() <= inspect.signature(TensorDG).parameters.keys()
    for estimator in (TensorDG, GroupLassoScreen):
        for name, parameter in inspect.signature(estimator).parameters.items():
            assert f"{name} :" in estimator.__doc__ or f"{name}, " in estimator.__doc__
            if name in Settings.model_fields:
                assert parameter.default == Config.model_fields[name].default


@pytest.mark.parametrize("saved", ["format-1", "format-1-transferred"])
def test_every_stored_key_is_written_back_as_it_was_read(saved):
    def within(old, new):
        if isinstance(old, dict):
            same = old.keys() <= new.keys()
            return same and all(within(v, new[k]) for k, v in old.items() if k != "row")
        return all(map(within, old, new)) if isinstance(old, list) else old == new

    run = open_run(ROOT / "tests" / "saved_runs" / saved / "run")
    written = model_files.to_files(run.model())["model.json"]
    assert within(json.loads(run.read("model.json")), json.loads(written))


def test_the_schema_keeps_every_field_of_a_model(tmp_path):
    def assert_same(before, after):
        if dataclasses.is_dataclass(before):
            for field in dataclasses.fields(before):
                assert_same(getattr(before, field.name), getattr(after, field.name))
        elif isinstance(before, dict):
            assert_same([*before.items()], [*after.items()])
        elif isinstance(before, tuple | list):
            for pair in zip(before, after, strict=True):
                assert_same(*pair)
        else:
            np.testing.assert_array_equal(after, before)

    for truth in (small(features=60, sparsity=3), small(levels=(4,), ranks=(2, 2))):
        model = fitted(truth, cv=2).transfer(frame(truth)[:20], truth.y[:20])
        model.save(tmp_path, overwrite=True)
        assert_same(model._model, load(tmp_path)._model)


@pytest.mark.parametrize("seed", [None, np.int64(3), np.random.RandomState(0)])
def test_any_random_state_fits_and_the_seed_used_is_saved(seed, tmp_path):
    truth = small()
    model = fitted(truth, "additive", random_state=seed)
    model.save(tmp_path)
    again = load(tmp_path).fit(frame(truth), truth.y)
    assert again.summary_["candidates"] == model.summary_["candidates"]
    assert GroupLassoScreen(GROUPS, random_state=seed).fit(frame(truth), truth.y).support_.any()


@pytest.mark.parametrize("estimator", [TensorDG(GROUPS, "pooled"), GroupLassoScreen(GROUPS)])
def test_a_failed_refit_leaves_the_old_fit_whole(estimator):
    truth = small()
    estimator.fit(frame(truth), truth.y)
    with pytest.raises(InputError):
        estimator.fit(frame(truth).assign(more=np.inf), truth.y)
    assert estimator.n_features_in_ == len(estimator.feature_names_in_) == 7


def test_save_records_the_settings_that_were_fitted(tmp_path):
    fitted(small(), "pooled", cv=2).set_params(method="refined", cv=4).save(tmp_path)
    assert (load(tmp_path).method, load(tmp_path).cv) == ("pooled", 2)
