"""What the gate holds, what it lets through, and what it measures."""

import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from ops.support import REPOSITORY, manifest, prices, spoiled
from tdg.model.predict import Predictor
from tdg.refits.causes import causes
from tdg.refits.duplicates import more_duplicates, with_duplicates
from tdg.refits.gate import judge
from tdg.refits.scoring import errors_on
from tdg.settings import Columns, Settings
from tdg.stages.graph import Executor, fit_graph
from tdg.stages.ingest import ingest
from tdg.store.runs import open_run
from tdg.table.source import from_table
from tdg_tasks.steps import gating

GOOD = prices(2000)
CHEAP = "--direct --method pooled --set cv=0"


def source(frame):
    return from_table(pa.Table.from_pandas(frame, preserve_index=False))


def fit(frame, groups=("g1", "g2"), weight=None, **settings):
    run = Executor(Settings(**{"method": "additive", "cv": 3, **settings}))
    cohort = run(ingest, source(frame), Columns(response="y", groups=groups, weight=weight))
    cohort = with_duplicates(cohort, source(frame))
    return fit_graph(run, cohort, 2).model, cohort


@pytest.fixture(scope="module")
def current():
    return fit(GOOD)[0]


@pytest.mark.parametrize(
    ("frame", "words"),
    [
        (spoiled(GOOD)["5% of the rows"], "The rows fell from 2,000 to 100."),
        (spoiled(GOOD)["new rows in cents"], "The response 'y' changed scale"),
        (spoiled(GOOD)["shuffled"], "On the new data the current model is off by"),
        (spoiled(GOOD)["shuffled"], "The error in held-out cells rose"),
        (GOOD.assign(y=GOOD.y / 2.2), "The response 'y' changed scale"),
        (GOOD.assign(y=GOOD.y + 10_000), "The response 'y' left its range"),
        (GOOD[GOOD.g1 != 3], "No row is left with '3' in 'g1'."),
        (GOOD[(GOOD.g1 > 2) | (GOOD.g2 != "a")], "3 of 24 cells lost every row"),
        (GOOD.assign(idle=GOOD.idle * 1000), "The feature 'idle' changed scale"),
        (GOOD.assign(idle=GOOD.idle + 273), "The feature 'idle' left its range"),
        (GOOD.assign(idle=np.nan), "The feature 'idle' is now constant or empty."),
        (GOOD.assign(idle=GOOD.idle.where(GOOD.index < 1000)), "'idle' is missing in 50% of"),
        (GOOD.assign(idle=GOOD.idle.where(GOOD.index > 250, -35)), "in a tenth of the rows or"),
        (GOOD.assign(idle=pd.to_datetime(GOOD.idle.round(), unit="D")), "now holds dates"),
        (GOOD.assign(size=GOOD["size"] * 2.54), "the current model is off by"),
        (GOOD.drop(columns="size"), "The features no longer include 'size'."),
        (GOOD.assign(size=np.where(GOOD["size"] > 1, "big", "small")), "now holds categories"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_fault_is_named(current, frame, words):
    assert words in " ".join(judge(current, *fit(frame)).reasons)


@pytest.mark.parametrize(
    "frame",
    [
        pytest.param(pd.concat([GOOD, prices(6000, seed=1)]), id="growth"),
        pytest.param(prices(1900, seed=1), id="another sample"),
        pytest.param(pd.concat([GOOD, prices(300, seed=1).assign(g1=6)]), id="a new level"),
        pytest.param(GOOD.assign(g1=GOOD.g1.replace(0, 6)), id="a window of levels moves on"),
        pytest.param(GOOD.assign(y=GOOD.y * 1.03), id="slow drift"),
        pytest.param(GOOD.assign(extra=np.arange(len(GOOD)) % 7), id="a new feature"),
    ],
)
def test_ordinary_change_passes(current, frame):
    assert judge(current, *fit(frame)).reasons == ()


def test_the_order_of_the_groups_does_not_matter(current):
    assert judge(current, *fit(GOOD, groups=("g2", "g1"))).reasons == ()


def test_a_run_of_format_1_is_judged_by_its_moments():
    saved = REPOSITORY / "tests" / "saved_runs" / "format-1"
    old = open_run(saved / "run").model()
    frame = pd.read_parquet(saved / "predictions.parquet")
    frame = frame[[*old.groups, *old.encoder.features]].assign(y=frame.prediction * 100)
    reasons = " ".join(judge(old, *fit(frame, groups=tuple(old.groups))).reasons)
    assert "changed scale" in reasons
    assert "the current model is off by" in reasons


def test_a_weak_model_that_has_lost_what_it_knew():
    weak = GOOD.assign(y=GOOD.y + np.random.default_rng(1).normal(0, 1.6 * GOOD.y.std(), len(GOOD)))
    (reason,) = judge(fit(weak)[0], *fit(spoiled(weak)["shuffled"])).reasons
    assert "worse than predicting the mean" in reason


@pytest.mark.parametrize("settings", [{}, {"sample_split": True}, {"fit_intercept": False}])
def test_the_error_from_moments_is_that_of_predicting_each_row(current, settings):
    """With weights, a new level, a new category, and another reference category."""
    new = prices(900, seed=2).assign(w=np.random.default_rng(0).uniform(1, 3, 900))
    new.loc[:500, "kind"] = "rare"
    new.loc[:40, "kind"] = "unheard of"
    new.loc[860:, "g1"] = -1
    found = errors_on(current, fit(new, weight="w", **settings)[1]).found
    known = new[new.g1 >= 0]
    predicted = np.concatenate([p.value for _, p in Predictor(current).batches(source(known), [])])
    expected = np.sqrt(np.average((known.y - predicted) ** 2, weights=known.w))
    assert found == pytest.approx(expected, rel=1e-8)


def test_a_held_run_is_stored_whole_and_never_becomes_the_baseline(shell):
    def current_run():
        return shell.tdg("predict runs/cohort data.parquet --out p.csv --direct").stdout

    shell.write(GOOD)
    good = shell.fit("--direct --method additive")
    shell.write(spoiled(GOOD)["5% of the rows"])
    for _ in range(2):
        held = shell.fit("--direct --method additive --gate hold", status=3)
        gate = manifest(held)["gate"]
        assert (gate["held"], gate["run"]) == (True, good.name)
    assert {path.name for path in held.iterdir()} == {path.name for path in good.iterdir()}
    report = (held / "report.html").read_text(encoding="utf-8")
    assert report.index("was held") < report.index("The rows fell") < report.index('id="verdict"')
    said = current_run()
    assert said.split()[1].endswith(good.name)
    assert "y by g1 × g2, fitted" in said
    assert "The latest refit was held" in said
    named = shell.tdg(f"predict {held} data.parquet --out p.csv --direct").stdout
    assert "This run was held" in named

    assert "which is held" in shell.tdg("run cohort.toml --direct --method additive", 3).stderr

    warned = shell.fit("--direct --method additive --gate warn")
    assert manifest(warned)["warnings"][0].startswith("Unlike the run before: The rows fell")
    for _ in range(2):  # a refit of the same data does not make the warning go away
        assert shell.runs()[-1].name in current_run()
        assert "went live although it failed checks" in current_run()
        assert f"To go back: tdg runs promote {good}" in shell.tdg("runs list").stdout
        shell.fit("--direct --method additive")
    shell.tdg(f"runs promote {shell.runs()[-1]}")
    assert "failed checks" not in current_run() + shell.tdg("runs list").stdout

    shell.write(spoiled(GOOD)["shuffled"])
    unchecked = manifest(shell.fit("--direct --method additive --gate off"))
    assert (unchecked["gate"]["run"], unchecked["gate"]["reasons"]) == (None, [])


def test_another_response_replaces_a_different_model(shell):
    shell.write(GOOD)
    first = shell.fit("--direct --method additive")
    line = "run cohort.toml --direct --method additive --response size"
    assert "a different model" in shell.tdg(f"{line} --gate hold", status=3).stderr
    trial = manifest(shell.fit("--direct --method additive --response size --gate warn"))
    assert "replaces a different model, of y by g1 × g2" in trial["warnings"][0]
    assert trial["gate"]["run"] is None
    assert "rows" not in trial["comparison"]
    assert "not compared" in shell.tdg(f"runs compare {first} cohort").stdout


@pytest.mark.slow
def test_a_batch_tells_of_a_held_cohort(shell):
    (shell.folder / "other.toml").write_text((shell.folder / "cohort.toml").read_text())
    shell.write(GOOD)
    shell.fit("--direct")
    shell.write(GOOD[:1000])
    said = shell.tdg("run cohort.toml other.toml --direct --gate hold", status=3).stderr
    assert said.startswith("1 of 2 cohorts held.")
    assert "The rows fell" in said


def test_the_rows_behind_a_fault_are_named(current):
    def said(frame):
        refit, cohort = fit(frame)
        return list(causes(current, refit, source(frame), judge(current, refit, cohort)))

    (cents,) = said(spoiled(GOOD)["new rows in cents"])
    assert cents.startswith("40 new rows, rows 2,001 to 2,040")
    assert cents.endswith("have a response about 100 times the rest.")
    (level,) = said(GOOD.assign(y=GOOD.y * np.where(GOOD.g2 == "c", 10, 1)))
    assert "rows with g2 = 'c' have a response about 10 times the rest" in level
    (code,) = said(GOOD.assign(size=GOOD["size"].mask(GOOD.index.isin(range(100, 130)), -999)))
    assert code.startswith("30 rows, rows 101 to 130")
    assert "a value of -999 in 'size'" in code


def test_a_change_of_unit_is_named_where_the_model_fits_small_responses_badly():
    def said(response):
        frame = pd.concat([curved, curved[:60].assign(y=response)])
        refit, cohort = fit(frame, method="pooled")
        (cause,) = causes(current, refit, source(frame), judge(current, refit, cohort))
        return cause

    curved = GOOD.assign(y=1000 * GOOD["size"] ** 2.5)  # a line predicts the smallest below zero
    current = fit(curved, method="pooled")[0]
    factor = re.search(r"about (\d+) times the rest", said(100 * curved.y[:60]))[1]
    assert int(factor) == pytest.approx(100, rel=0.2)
    assert "far from what" in said(np.random.default_rng(0).normal(0, 1e5, 60))


def test_repeated_rows_are_told_from_rows_that_are_alike_by_chance():
    def repeats(before, after):
        return list(more_duplicates(*(fit(f, method="pooled", cv=0)[0] for f in (before, after))))

    assert "from 0% to 50%" in repeats(GOOD, pd.concat([GOOD, GOOD]))[0]
    assert "from 0% to 5%" in repeats(GOOD, pd.concat([GOOD, GOOD[-100:]]))[0]
    coarse = prices(6000).drop(columns="idle").round({"size": 0, "y": -2})
    assert coarse[:2000].duplicated().mean() > 0.5
    assert not repeats(coarse[:2000], coarse)
    assert repeats(coarse, pd.concat([coarse, coarse]))


@pytest.mark.parametrize(
    "file", ["arrays.parquet", pytest.param("manifest.json", marks=pytest.mark.slow)]
)
def test_a_damaged_current_run_does_not_open_the_gate(shell, file):
    def damage(run):
        (run / file).write_bytes(b"#" + (run / file).read_bytes()[1:])

    shell.write(GOOD)
    intact = shell.fit(CHEAP)
    shell.write(GOOD[:1900])
    damage(shell.fit(CHEAP))
    assert "current (damaged)" in shell.tdg("runs list").stdout
    refusal = shell.tdg("predict runs/cohort data.parquet --out p.csv --direct", status=2).stderr
    assert f"tdg runs promote {intact}" in refusal

    shell.write(GOOD[:500])
    gate = manifest(shell.fit(f"{CHEAP} --gate hold", status=3))["gate"]
    assert (gate["run"], gate["reasons"][0]) == (intact.name, "The rows fell from 2,000 to 500.")
    damage(intact)
    shell.write(GOOD[:1950])
    assert "could not be checked" in shell.tdg(f"run cohort.toml {CHEAP} --gate hold", 3).stderr


def test_a_refit_that_cannot_be_compared_is_held(shell, monkeypatch):
    shell.write(GOOD)
    shell.fit(CHEAP)
    shell.write(GOOD[:1900])
    monkeypatch.setattr(gating, "judge", lambda *models: 1 / 0)
    assert "could not be compared" in shell.tdg(f"run cohort.toml {CHEAP} --gate hold", 3).stderr


def test_data_that_was_rolled_back_stays_out_until_it_is_asked_for(shell):
    shell.write(GOOD)
    good = shell.fit(CHEAP)
    shell.write(GOOD[:1900])  # which passes every check
    shell.fit(CHEAP)
    shell.tdg(f"runs promote {good} --reason incomplete")
    said = shell.tdg(f"run cohort.toml {CHEAP}", status=3).stderr
    assert re.search(r'was rolled back on .* UTC, by .+: "incomplete"', said)
    assert open_run(good.parent).uri == str(good)
    assert str(shell.fit(f"{CHEAP} --gate warn")) == open_run(good.parent).uri
