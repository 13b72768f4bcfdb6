"""A cohort's folder: `tdg runs`, promotion against races and kills, and retention."""

import getpass
import json
import os
import shutil
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime
from pathlib import Path

import pandas as pd
import pyarrow.parquet as pq
import pytest

from ops.support import REPOSITORY, manifest, small_table
from tdg.config import load_config
from tdg.errors import InputError
from tdg.refits import promotion
from tdg.store.cohorts import CohortFolder, new_run_name
from tdg.store.runs import open_run
from tdg.system import files, folders
from tdg_flows.engine import direct
from tdg_tasks import workflows
from tdg_tasks.steps import publishing

FORMAT_1 = REPOSITORY / "tests" / "saved_runs" / "format-1" / "run"
A, B, C = (f"2020010{day}T000000.000Z-abcdef" for day in (1, 2, 3))


@pytest.fixture
def cohort(shell):
    """runs/old, with three runs as the first release wrote them."""
    for name in (A, B, C):
        shutil.copytree(FORMAT_1, shell.folder / "runs" / "old" / name)
    return CohortFolder(str(shell.folder / "runs" / "old"))


def hold(cohort, name):
    gate = {"held": True, "run": A, "reasons": ["The rows fell."]}
    content = json.dumps(manifest(cohort.path(name)) | {"gate": gate})
    Path(cohort.path(name), "manifest.json").write_text(content)


def states(shell):
    lines = shell.tdg("runs list old").stdout.splitlines()
    words = {line.split()[0]: line.split()[1] for line in lines if line.startswith("20")}
    return {name: word for name, word in words.items() if word in ("current", "held")}


def test_promotion_accepts_a_held_run_and_goes_back(shell, cohort):
    assert states(shell) == {C: "current"}
    hold(cohort, C)
    assert states(shell) == {C: "held", B: "current"}
    assert "The latest refit was held" in shell.tdg("runs").stdout
    before = {path: path.read_bytes() for path in shell.folder.glob("runs/old/*/*")}
    shell.tdg(f"runs promote {C}")
    assert states(shell) == {C: "current"}
    assert "held" not in shell.tdg("runs").stdout.replace("held-out", "")
    shell.tdg(f"runs promote runs/old/{A}")
    assert open_run(cohort.uri).uri == cohort.path(A)
    assert before == {path: path.read_bytes() for path in shell.folder.glob("runs/old/*/*")}


def test_a_refit_that_began_before_a_promotion_does_not_undo_it(cohort):
    in_progress = new_run_name()
    time.sleep(0.002)
    promotion.promote(cohort.path(A))
    shutil.copytree(FORMAT_1, cohort.path(in_progress))
    assert cohort.current() == A
    time.sleep(0.002)
    shutil.copytree(FORMAT_1, cohort.path(later := new_run_name()))
    assert cohort.current() == later


def test_a_promotion_outranks_a_run_from_a_clock_that_is_ahead(cohort):
    shutil.copytree(FORMAT_1, cohort.path("29990101T000000.000Z-abcdef"))
    for name in (B, A):
        promotion.promote(cohort.path(name))
        assert cohort.current() == name


def test_only_a_whole_run_of_a_cohort_is_promoted(shell, cohort):
    Path(cohort.path(A), "cells.parquet").write_bytes(b"")
    assert "cells.parquet does not match" in shell.tdg(f"runs promote {A}", status=2).stderr
    assert "not one of a cohort's runs" in shell.tdg("runs promote runs/old", status=2).stderr
    assert cohort.current() == C


def test_pruning_spares_the_current_run_and_other_peoples_files(shell, cohort):
    promotion.promote(cohort.path(A))
    assert "would remove 1 run" in shell.tdg("runs prune old --keep 1 --dry-run").stdout
    assert "removed 0 runs" in shell.tdg("runs prune old --max-age 9999w").stdout
    assert [*cohort.runs()] == [C, B, A]
    Path(cohort.path(B), ".DS_Store").touch()
    shell.tdg("runs prune old --keep 1")
    assert [*cohort.runs()] == [C, A]
    Path(cohort.path(C), "notes.txt").touch()
    assert "'notes.txt'" in shell.tdg("runs prune runs --max-age 1d").stdout
    Path(cohort.path(C), "notes.txt").unlink()
    shell.tdg("runs prune runs --max-age 1d")
    assert [*cohort.runs()] == [A]
    assert "--keep" in shell.tdg("runs prune old", status=2).stderr


def test_a_pruning_that_was_killed_is_passed_over_and_finished(cohort):
    hold(cohort, C)
    promotion.promote(cohort.path(A))
    Path(cohort.path(f".pruning-{B}")).touch()
    Path(cohort.path(B), "manifest.json").unlink()
    assert [*cohort.runs()] == [C, A]
    assert promotion.prune(cohort, []) == [B]
    assert not [name for name in folders.names(cohort.uri) if B in name]


def test_a_run_is_never_both_promoted_and_pruned(cohort):
    def promoted(name, delay):
        time.sleep(delay)
        try:
            return bool(promotion.promote(cohort.path(name)))
        except InputError:
            return False

    def pruned(name, delay):
        time.sleep(delay)
        return bool(promotion.prune(cohort, [name]))

    for turn in range(40):
        shutil.copytree(FORMAT_1, cohort.path(name := f"20190101T000000.{turn:03}Z-abcdef"))
        lead = (turn - 10) / 2000
        with ThreadPoolExecutor(2) as pool:
            ends = (
                pool.submit(promoted, name, max(-lead, 0)),
                pool.submit(pruned, name, max(lead, 0)),
            )
        assert [end.result() for end in ends] != [True, True]
        open_run(cohort.uri).verify()
        assert (cohort.current() == name) == ends[0].result()


def test_a_schedule_writes_no_run_twice_and_respects_going_back(shell, monkeypatch):
    def refit(table, **overrides):
        shell.write(table)
        config = load_config("cohort.toml", method="additive", cache="cache", **overrides)
        with direct._submitting() as submit:
            return workflows.fit(config, submit, scheduled=True)

    monkeypatch.chdir(shell.folder)
    monkeypatch.setenv("TDG_HOME", str(shell.home))
    good, grown, cut = small_table(), small_table(rows=45), small_table(rows=20)
    first, second = refit(good), refit(grown)
    cohort = CohortFolder.around(first.folder)[0]
    assert not second.unchanged
    assert refit(grown).folder == second.folder
    promotion.promote(first.folder)
    assert refit(grown).folder == second.folder
    assert "was rolled back" in shell.tdg("runs").stdout
    assert open_run(cohort.uri).uri == first.folder

    held = refit(cut)
    assert held.manifest["gate"]["held"]
    assert refit(cut).folder == held.folder
    assert "was held" in shell.tdg("runs").stdout
    assert refit(good).folder == first.folder
    assert "was held" not in shell.tdg("runs").stdout
    assert len([*cohort.runs()]) == 3
    assert open_run(refit(cut, gate="warn").folder).uri == open_run(cohort.uri).uri


def test_scheduled_refits_that_finish_together_write_one_run(shell, monkeypatch):
    def rendered_together(*arguments):
        rendered = rendering(*arguments)
        together.wait(120)
        return rendered

    def refit(_):
        with direct._submitting() as submit:
            return workflows.fit(config, submit, scheduled=True)

    rendering, together = publishing.rendering, threading.Barrier(2)
    monkeypatch.setattr(publishing, "rendering", rendered_together)
    monkeypatch.chdir(shell.folder)
    monkeypatch.setenv("TDG_HOME", str(shell.home))
    config = load_config("cohort.toml", method="pooled", cv=0)
    with ThreadPoolExecutor(2) as pool:
        assert sorted(run.unchanged for run in pool.map(refit, range(2))) == [False, True]
    assert len(shell.runs()) == 1


def test_retention_settings(shell):
    cheap = "--direct --method additive"
    runs = [shell.fit(cheap) for _ in range(3)]
    assert sorted(runs[0].parent.iterdir()) == runs
    assert "Rows: 600 → 600." in shell.tdg(f"runs compare {runs[0].name} cohort").stdout
    entries = set((shell.home / "cache" / "entries").iterdir())
    for entry in entries:
        os.utime(entry, (0, 0))
    shell.write(small_table(rows=45))
    newest = shell.fit(f"{cheap} --set keep_runs=2 --set cache_max_size=1KB")
    assert sorted(newest.parent.iterdir()) == [runs[-1], newest]
    left = set((shell.home / "cache" / "entries").iterdir())
    assert left  # what was just used may be in use still
    assert not left & entries
    assert shell.fit(f"{cheap} --set runs_max_age=0") in [*newest.parent.iterdir()]
    assert len([*newest.parent.iterdir()]) == 1
    refusal = shell.tdg("run cohort.toml --direct --set runs_max_age=30", status=2).stderr
    assert "'runs_max_age' cannot be '30'" in refusal


def test_a_file_managers_litter_is_in_nobodys_way(shell):
    (shell.folder / "run").mkdir()
    for flags in ("", "--overwrite"):
        (shell.folder / "run" / ".DS_Store").touch()
        (shell.folder / "run" / "Thumbs.db").touch()
        open_run(shell.fit(f"--direct --method additive --out run {flags}")).verify()


def test_a_file_that_is_open_elsewhere_is_replaced_later(tmp_path, monkeypatch):
    """Windows raises this while another process reads the file."""

    def replace(source, target):
        if refusals:
            raise refusals.pop()
        os.replace(source, target)  # noqa: PTH105

    monkeypatch.setattr(Path, "replace", replace)
    for content, times in ((b"old", 0), (b"new", 2), (b"new", 99)):
        refusals = [PermissionError()] * times
        files.write_bytes(str(tmp_path / "file"), content)
        assert [path.read_bytes() for path in tmp_path.iterdir()] == [content]


def test_other_programs_get_json_and_the_run_behind_a_prediction(shell, cohort):
    hold(cohort, C)
    Path(cohort.path(A), "cells.parquet").write_bytes(b"")
    shell.tdg(f"runs promote {B} --reason checked")
    (listed,) = json.loads(shell.tdg("runs list --json").stdout)
    assert [run["state"] for run in listed["runs"]] == ["held", "current", "damaged"]
    (signature,) = listed["promotions"]
    assert (signature["run"], signature["reason"]) == (B, "checked")
    assert signature["by"].startswith(f"{getpass.getuser()}@")
    assert datetime.fromisoformat(signature["time"]) <= datetime.now(UTC)
    difference = json.loads(shell.tdg(f"runs compare {B} {C} --json").stdout)
    assert (difference["after"], difference["changes"]["drift"]) == (cohort.path(C), 0)

    model = open_run(cohort.uri).model()
    rows = pd.read_parquet(FORMAT_1.parent / "predictions.parquet")
    shell.write(rows[[*model.groups, *model.encoder.features]].assign(run="theirs"))
    for name, read in (("p.csv", pd.read_csv), ("p.parquet", pd.read_parquet)):
        shell.tdg(f"predict runs/old data.parquet --out {name} --direct")
        written = read(shell.folder / name)
        assert ({*written["run"]}, {*written.iloc[:, -1]}) == ({"theirs"}, {f"old/{B}"})
    record = json.loads(pq.read_schema(shell.folder / "p.parquet").metadata[b"tdg"])
    assert record["run"] == cohort.path(B)
