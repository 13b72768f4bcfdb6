"""Features in a table of their own, and errors and intervals when subjects recur."""

import json
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from bed_reader import to_bed
from sklearn.base import clone

import tdg
from tdg import TensorDG
from tdg.algebra.matrices import Repeated
from tdg.design import sharding
from tdg.design.gram_columns import GramColumns
from tdg.design.shards import opened
from tdg.encode import encoder
from tdg.encode.subjects import join
from tdg.errors import InputError
from tdg.read.table import open_table
from tdg.settings import Columns, Settings
from tdg.stages.ingest import ingest
from tdg.system import codec, runtime
from tdg_flows.cli import carry_out

GROUPS = ["site", "year"]
QUICK = {"method": "additive", "cv": 2, "subject": "line"}


def trial(lines=60, markers=70, own_effect=1.0, gaps=0.1, seed=0, years=3):
    """Every line in every cell, with an effect of its own that no marker explains."""
    rng = np.random.default_rng(seed)
    keys, calls = [f"{i:03}" for i in range(lines)], rng.integers(0, 3, (lines, markers)) * 1.0
    value = calls[:, :3].sum(axis=1) + own_effect * rng.standard_normal(lines)
    calls[rng.random(calls.shape) < gaps] = np.nan
    table = pd.DataFrame(calls).add_prefix("m").assign(line=keys).iloc[::-1]
    index = pd.MultiIndex.from_product([list("abc"), range(years), keys], names=[*GROUPS, "line"])
    plots = index.to_frame(index=False).sample(frac=1, random_state=seed, ignore_index=True)
    plots["rain"] = rng.standard_normal(len(plots))
    noise = 0.5 * rng.standard_normal(len(plots))
    return plots, table, value[plots.line.astype(int)] + plots.rain + plots.year + noise


def joined(plots, table):
    return plots.merge(table, on="line", how="left")


def run(*arguments):
    """A command's exit code, and what it said."""
    command = [sys.executable, "-m", "tdg_flows", *arguments, "--direct"]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    return done.returncode, " ".join((done.stdout + done.stderr).split())


@pytest.mark.parametrize(
    ("shape", "settings"),
    [
        ({}, {"method": "auto"}),
        ({"markers": 5}, {}),
        ({"markers": 30}, {"family": "poisson", "method": "pooled"}),
        ({"markers": 30}, {"nonlinear": "splines", "log_response": True}),
        ({"markers": 30}, {"nonlinear": "boosted", "method": "pooled"}),
        ({"years": 1}, {"sample_split": True, "cv": 3}),
    ],
    ids=["wide", "narrow", "counts", "splines", "boosted", "folds of rows"],
)
def test_two_tables_equal_their_join(shape, settings):
    plots, table, y = trial(**shape)
    y = np.ceil(np.exp(y / 4)) if {"family", "log_response"} & settings.keys() else y
    weight = np.random.default_rng(1).uniform(0.5, 2, len(y))
    one = TensorDG(GROUPS, **QUICK | settings).fit(joined(plots, table), y, weight)
    two = clone(one).set_params(subject_features=table).fit(plots, y, weight)
    assert two.terms_ == one.terms_ and "line" not in two.terms_
    np.testing.assert_allclose(two.coef_, one.coef_, atol=1e-6)
    expected = one.predict_interval(joined(plots, table))
    np.testing.assert_allclose(two.predict_interval(plots), expected, rtol=1e-5, atol=1e-5)
    for key in ("known", "new", "correlation"):
        assert two.summary_["subjects"][key] == pytest.approx(one.summary_["subjects"][key], 1e-4)
    assert two.summary_["subjects"]["new"] > 0


@pytest.mark.parametrize("scale", [1.0, 0.37], ids=["calls", "dosages"])
def test_passes_over_distinct_subjects_give_the_joined_rows_sums(tmp_path, monkeypatch, scale):
    monkeypatch.setattr(encoder, "BATCH_VALUES", 1)
    monkeypatch.setattr(encoder, "_LEAST_ROWS", 25)
    monkeypatch.setattr(sharding, "_JOINED_VALUES", 70 * 100)
    monkeypatch.setattr(codec, "_WORTH_MAPPING", 64)
    plots, table, y = trial()
    table = (table.set_index("line") * scale).reset_index()
    plots = plots[(plots.line < "040") | (plots.site != "a")]
    y, plots = y[plots.index].to_numpy(), plots.reset_index(drop=True)
    table.loc[table.line < "040", "m1"] = np.nan  # so that it is constant at one site
    whole = joined(plots, table).assign(y=y)
    for name, frame in {"plots": plots.assign(y=y), "table": table, "whole": whole}.items():
        frame.to_parquet(tmp_path / f"{name}.parquet")
    rows, subjects, both = (
        open_table(str(tmp_path / f"{name}.parquet"), folder=str(tmp_path))
        for name in ("plots", "table", "whole")
    )
    columns = Columns(groups=GROUPS, response="y", subject="line")
    with runtime.using(shelf=str(tmp_path)):
        designs = [
            ingest(Settings(), s, columns).design for s in (join(rows, subjects, "line"), both)
        ]
    stored = [opened(shard).x for shard in designs[0].shards]
    assert len(stored) > 3 and all(isinstance(x, Repeated) for x in stored)
    assert sum(len(x.distinct) for x in stored) < len(plots) / 3
    values = whole.drop(columns=[*GROUPS, "line"])
    cells = values.fillna(values.mean()).groupby([plots.site, plots.year])
    grams = np.array([cell.cov() * (len(cell) - 1) for _, cell in cells])
    some, slopes = np.array([5, 0, 40]), np.random.default_rng(0).normal(size=(9, 3))
    gradient = grams[:, :-1, -1] - np.einsum("gij,gj->gi", grams[:, :-1, some], slopes)
    for design in designs:
        np.testing.assert_allclose(design.mean, cells.mean(), atol=1e-10)
        np.testing.assert_allclose(design.squares, np.diagonal(grams, 0, 1, 2), atol=1e-9)
        assert not design.squares[:3, 2].any()
        np.testing.assert_allclose(design.with_y, grams[:, -1], atol=1e-9)
        np.testing.assert_allclose(design.grams(np.arange(71)), grams, atol=1e-9)
        found = design.gradient(some, slopes, np.ones(9, bool))
        np.testing.assert_allclose(found, gradient, atol=1e-8)
        sets = np.arange(9) % 3 != np.arange(3)[:, None]
        shared = GramColumns(design, sets)
        for cells_of_fold in sets:
            expected = grams[cells_of_fold].sum(axis=0)[:-1, some]
            np.testing.assert_allclose(shared(some, cells_of_fold), expected, atol=1e-8)
        for single, tolerance in ((False, 1e-8), (True, 1e-2)):
            found = replace(design, single=single).pooled_products(np.eye(71), np.ones((9, 71)))
            np.testing.assert_allclose(found, grams.sum(axis=0)[:-1, :-1], atol=tolerance)


def test_the_error_and_the_intervals_for_new_subjects_are_those_found_on_new_subjects():
    plots, table, y = trial(lines=900, markers=50, own_effect=1.5, gaps=0)
    old = plots.line.astype(int) < 120
    fit = TensorDG(GROUPS, "pooled", subject="line", subject_features=table).fit(plots[old], y[old])
    found, new, truth = fit.summary_["subjects"], plots[~old], y[~old]
    assert found["known_share"] == 1 and found["known"] < found["new"] / 2
    assert found["new"] == pytest.approx(np.mean((fit.predict(new) - truth) ** 2), rel=0.35)
    naive = TensorDG(GROUPS, "pooled").fit(joined(plots[old], table).drop(columns="line"), y[old])
    ours, theirs = (
        np.mean((lower < truth) & (truth < upper))
        for lower, upper in (fit.predict_interval(new), naive.predict_interval(joined(new, table)))
    )
    assert theirs < 0.85 and 0.9 < ours < 0.99


@pytest.mark.parametrize("nested", [False, True], ids=["across cells", "within cells"])
def test_standard_errors_allow_for_repetition(nested):
    plots, table, y = trial(lines=270, markers=4, own_effect=2.0, gaps=0)
    if nested:
        number = plots.line.astype(int)
        y, plots = y - plots.year, plots.assign(site=number % 3, year=number // 3 % 3)
    fit = TensorDG(GROUPS, "additive", subject="line", subject_features=table).fit(plots, y)
    found, terms = fit.summary_["subjects"], fit.coef_table().query("term == 'm0'")
    assert found["known_share"] == (not nested) and found["in_held_out_cells"] != nested
    assert found["correlation"] == pytest.approx(4 / 4.25, abs=0.05)
    of_lines = 2.0 / np.sqrt(270 * 2 / 3)  # that of a regression on one row of each line
    assert terms.std_error.min() > 0.8 * of_lines


def test_keys_that_are_missing_or_repeated_are_named():
    plots, table, y = trial(markers=3)
    model = TensorDG(GROUPS, **QUICK, subject_features=table.replace({"line": {"007": "7"}}))
    with pytest.warns(tdg.TdgWarning, match="Left out 9 rows whose 'line' is not in .*first: "):
        model.fit(plots, y)
    assert model.summary_["rows"] == len(plots) - 9
    with pytest.raises(InputError, match=r"9 rows whose 'line' is not in .*'007'"):
        model.predict(plots)
    with pytest.raises(InputError, match=r"repeats 1 key: '059' \(the first in row 1 and row 61"):
        model.set_params(subject_features=pd.concat([table, table[:1]])).fit(plots, y)
    blank = plots.assign(line=plots.line.mask(plots.index == 4))
    with pytest.warns(tdg.TdgWarning, match=r"Left out 1 row with no 'line' \(first: row 5"):
        model.set_params(subject_features=table.set_index("line")).fit(blank, y)
    with pytest.raises(InputError, match=r"'line' is missing in 1 row \(first: row 5"):
        model.set_params(subject_features=None).fit(blank, y)
    with pytest.raises(InputError, match="needs 'subject'"):
        TensorDG(GROUPS, subject_features=table).fit(plots, y)


def test_a_saved_model_holds_no_key_of_a_subject(tmp_path):
    plots, table, y = trial(markers=3)
    plots, table = (frame.assign(line="patient" + frame.line) for frame in (plots, table))
    with pytest.warns(tdg.TdgWarning, match="Left out 27 rows"):
        model = TensorDG(GROUPS, **QUICK, subject_features=table[3:]).fit(plots, y)
    model.save(tmp_path)
    assert not [path for path in tmp_path.iterdir() if b"patient0" in path.read_bytes()]


def test_a_saved_model_asks_for_its_table(tmp_path):
    plots, table, y = trial(markers=3)
    table["family"] = table.line.astype(int) % 3
    fit = TensorDG(["site", "family"], **QUICK, subject_features=table).fit(plots, y)
    fit.save(tmp_path / "model")
    loaded, expected = tdg.load(tmp_path / "model"), fit.predict(plots)
    assert loaded.summary_["subjects"] == fit.summary_["subjects"]
    np.testing.assert_allclose(loaded.predict(joined(plots, table)), expected)
    with pytest.raises(InputError, match=r"set_params\(subject_features"):
        loaded.predict(plots)
    table.to_csv(tmp_path / "table.csv", index=False)
    loaded.set_params(subject_features=tmp_path / "table.csv")
    np.testing.assert_allclose(loaded.predict(plots), expected)
    np.testing.assert_allclose(
        loaded.transfer(plots[:50], y[:50]).predict(plots),
        fit.transfer(joined(plots, table)[:50], y[:50]).predict(plots),
    )


def test_commands_read_plink_genotypes_and_notice_a_change(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("TDG_HOME", str(tmp_path / "home"))
    plots, table, y = trial()
    plots.assign(y=y).to_csv("plots.csv", index=False)
    calls = table.drop(columns="line")
    properties = {"iid": table.line, "sid": calls.columns}
    to_bed("calls.bed", calls.to_numpy().copy(), properties)
    second = ["--subject", "line", "--subject-features", "calls.bed"]
    cohort = ["--data", "plots.csv", "--response", "y", "--groups", "site,year", *second]
    fit = ["run", *cohort, "--method", "additive", "--set", "cv=2"]
    code, said = run(*fit, "--out", "first")
    assert code == 0 and "for known subjects (line)" in said
    expected = TensorDG(GROUPS, **QUICK).fit(joined(plots, table), y)
    np.testing.assert_allclose(tdg.load("first").coef_, expected.coef_, atol=1e-6)
    first = json.loads((tmp_path / "first/manifest.json").read_text())
    assert set(first["inputs"]) == {"plots.csv", "calls.bed", "calls.bim", "calls.fam"}
    over = ["--over", "plots.csv", "--subject-features", "calls.bed"]
    assert carry_out(["means", "first", *over, "--out", "means.csv"]) == (None, 0)
    means = expected.cell_means(joined(plots, table))["mean"]
    np.testing.assert_allclose(pd.read_csv("means.csv")["mean"], means, atol=1e-5)
    plots.assign(y=y)[:40].to_csv("few.csv", index=False)
    code, said = run("transfer", "first", "few.csv", "--out", "moved")
    assert code == 2 and "--subject-features" in said
    to_bed("calls.bed", 2 - calls.to_numpy().copy(), properties)
    assert run(*fit, "--out", "second")[0] == 0
    np.testing.assert_allclose(tdg.load("second").coef_[1:], -expected.coef_[1:], atol=1e-5)
    (tmp_path / "calls.bed").write_bytes((tmp_path / "calls.bed").read_bytes()[:-1])
    with pytest.raises(InputError, match="does not hold the 60 subjects and 70 variants"):
        tdg.load("second").predict(plots)


def test_a_transferred_level_has_the_error_of_its_subjects_and_not_of_its_rows():
    rng, line = np.random.default_rng(0), np.arange(50).repeat(15)
    x = pd.DataFrame({"site": line // 10, "line": line, "x": rng.standard_normal(750)})
    y = 3 * x.site + x.x + 2 * rng.standard_normal(50)[line] + rng.standard_normal(750)
    old = x.site < 4
    model = TensorDG(["site"], subject="line", cv=3).fit(x[old], y[old])
    error = model.transfer(x[~old], y[~old]).cell_means().std_error.iloc[-1]
    assert error == pytest.approx((y - x.x)[~old].groupby(x.line).mean().sem(), rel=0.3)
    with pytest.warns(tdg.TdgWarning, match="no 'line', so they count as independent"):
        model.transfer(x[~old].drop(columns="line"), y[~old])
