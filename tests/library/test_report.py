"""The report's content for awkward models. The browser tests show that it also displays."""

import html
import json
import re
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

from library.cohorts import fitted, frame, fresh, small
from tdg import TensorDG
from tdg.model.summary import compare
from tdg.report import text
from tdg.report.page import render_page
from tdg.report.parts import model_parts
from tdg.store.runs import manifest_head

HOSTILE = ["<script>alert(1)</script>", "a|b", "$x$", "東京", "$\\frac{$\x07"]


def page(model, **extra):
    head = {
        "cohort": "c",
        "settings": {},
        "inputs": {},
        "seed": 0,
        "stages": [],
        "comparison": None,
    }
    parts = json.loads(json.dumps(model_parts(model._model), allow_nan=False))
    manifest = json.loads(
        json.dumps(manifest_head() | head | model.summary_ | extra, allow_nan=False)
    )
    return render_page(manifest, parts).decode(), parts


def test_labels_stay_text_in_the_page_and_its_plots():
    truth = small()
    x = frame(truth).assign(g1=np.array(HOSTILE)[truth.cells[:, 0]]).rename(columns={"x1": "<b>$"})
    whole, parts = page(TensorDG(truth.groups).fit(x, truth.y))
    drawn = "".join(ElementTree.fromstring(parts["plots"]["coefficients"]).itertext())
    assert "<script" not in whole
    assert "<b>" not in whole
    assert not re.search(r"(src|href)=\"(?!#)", whole)
    for label in [*HOSTILE[:4], "<b>$"]:
        assert html.escape(label) in whole
        assert label in drawn


@pytest.mark.parametrize(("levels", "maps"), [((5,), 1), ((4, 6, 5), 4), ((4, 4, 3, 3), 9)])
def test_the_cell_map_shows_every_cell_for_any_number_of_groups(levels, maps):
    truth = small(levels=levels, ranks=(2,) * (len(levels) + 1), rows=15, arms=2, body=2)
    _, parts = page(fitted(truth, "spectral", cv=2))
    counts = [rows for one in parts["maps"] for row in one["rows"] for rows, _ in row["cells"]]
    assert (len(parts["maps"]), len(counts), sum(counts)) == (maps, np.prod(levels), len(truth.y))


@pytest.mark.parametrize("intercept", [True, False])
def test_a_constant_response_has_a_report(intercept):
    truth = small(features=60)
    model = TensorDG(truth.groups, fit_intercept=intercept).fit(frame(truth), 0 * truth.y)
    assert "is constant" in page(model)[0]


def test_the_verdict_says_whether_the_pooled_model_was_beaten():
    truth = small()
    assert "The other 4 can be predicted" in text.overall(fitted(truth).summary_)[1]
    assert "less squared error" in text.overall(fitted(truth).summary_)[-1]
    assert "not measured" in text.overall(fitted(truth, "refined", cv=0).summary_)[-1]
    unsure = fitted(truth).summary_
    unsure["candidates"][-1]["se_difference"] = unsure["candidates"][0]["mse"]
    assert "no clear difference" in text.overall(unsure)[-1]


def test_a_comparison_names_what_changed():
    truth = small()
    old = fitted(truth, "additive")
    doubled = TensorDG(truth.groups, "additive").fit(frame(truth), 2 * truth.y)
    assert compare(old._model, doubled._model)["drift"] == pytest.approx(0.5)
    x, y = fresh(truth, [(0, 0)], 7)
    new = old.transfer(x.assign(g1=0), y)
    changes = compare(old._model, new._model)
    assert (changes["rows"], changes["new_cells"], changes["new_levels"]) == (
        [840, 847],
        ["0 × 1"],
        ["g1=0"],
    )
    assert changes["drift"] == pytest.approx(0, abs=1e-12)
    whole, _ = page(new, comparison={"run": "before"} | changes, parent={"run": "before"})
    assert "Rows: 840 → 847." in whole


@pytest.mark.parametrize("settings", [{}, {"screening": False}, {"standardize": False}])
def test_only_features_with_evidence_are_said_to_matter(settings):
    rng = np.random.default_rng(0)
    x = pd.DataFrame(rng.normal(size=(900, 6)) * 10, columns=[*"abcdef"])
    x = x.assign(g1=rng.integers(3, size=900), g2=rng.integers(3, size=900))
    y = 0.3 * x.a + 0.1 * x.b + rng.normal(size=900)
    model = TensorDG(["g1", "g2"], "additive", cv=2, **settings).fit(x, y)
    listed = {row[0]: float(row[1]) for row in model_parts(model._model)["features"][1]}
    assert listed == pytest.approx({"a": 3, "b": 1}, rel=0.15)
