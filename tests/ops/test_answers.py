"""Families, curved effects and the three questions, through the command."""

import numpy as np
import pandas as pd
import pytest

from ops.support import REPOSITORY, computed, estimates, manifest, small_table
from tdg import load


def test_means_contrast_and_plan_answer_as_python_does(shell, fitted):
    model, rows = load(fitted), small_table(seed=1).to_pandas().drop(columns="y")
    rows.drop(columns=["g1", "g2"]).to_csv(shell.folder / "over.csv", index=False)
    sizes = pd.DataFrame({"g2": [1, 2, 3, 4], "people": [5, 1, 1, 3]})
    sizes.to_csv(shell.folder / "sizes.csv", index=False)
    for line, expected in {
        "means {} --over over.csv --by g1 --weights sizes.csv": model.cell_means(rows, "g1", sizes),
        "contrast {} 4:4 g1=1 --term x2": model.contrast((4, 4), {"g1": 1}, term="x2"),
        "plan {} --rows 90 --exclude g1=2 --costs sizes.csv": model.plan(
            90, exclude="g1=2", costs=sizes
        ),
    }.items():
        said = shell.tdg(f"{line.format(fitted)} --out a.parquet").stdout
        assert "y by g1 × g2" in said
        pd.testing.assert_frame_equal(pd.read_parquet(shell.folder / "a.parquet"), expected)
    assert "is no cell" in shell.tdg(f"contrast {fitted} 4 1:1", status=2).stderr
    refused = shell.tdg(f"means {fitted} --over over.csv --out over.csv", status=2)
    assert "Choose another --out" in refused.stderr


def test_the_shipped_trial_runs_as_it_is_and_ranks_as_python_does(shell):
    said = shell.tdg(f"run {REPOSITORY}/configs/trial.toml --set cv=2 --direct").stdout
    assert "features, by site" in said
    shell.tdg("rank runs/trial --cells site=Hills --top 5 --out ranks.parquet")
    expected = load(shell.folder / "runs" / "trial").rank_subjects(cells="site=Hills", top=5)
    pd.testing.assert_frame_equal(pd.read_parquet(shell.folder / "ranks.parquet"), expected)
    assert len(expected) == 10 and expected.subject_effect.notna().any()


def yes_no(seed=0):
    table = small_table(rows=150).to_pandas()
    chance = 1 / (1 + np.exp(1 - table.y - table.x1**2))
    return table.assign(
        y=np.where(np.random.default_rng(seed).random(len(table)) < chance, "Y", "N")
    )


def test_a_yes_no_file_is_fitted_cached_gated_and_evaluated(shell):
    rows, flags = (
        yes_no(),
        "--direct --data a.csv --family binomial --nonlinear splines --method additive",
    )
    rows.to_csv(shell.folder / "a.csv", index=False)
    assert "where 'Y' counts as yes" in shell.tdg(f"run cohort.toml {flags}").stdout
    again = shell.fit(flags)
    assert computed(manifest(again)) == []
    page = (again / "report.html").read_text(encoding="utf-8")
    assert all(part in page for part in ("<summary>Calibration", "Curved effects", "mean deviance"))

    shell.tdg("predict runs/cohort a.csv --out p.csv --interval 0.9 --direct")
    out = pd.read_csv(shell.folder / "p.csv")
    assert ((out.lower > 0) & (out.lower < out.prediction) & (out.upper <= 1)).all()
    assert np.mean((out.prediction > 0.5) == (rows.y == "Y")) > 0.7

    yes_no(seed=1).to_csv(shell.folder / "a.csv", index=False)
    assert manifest(shell.fit(flags))["gate"]["reasons"] == []
    rows.assign(y=rows.y.map({"Y": "N", "N": "Y"})).to_csv(shell.folder / "a.csv", index=False)
    assert "root mean deviance" in manifest(shell.fit(flags))["gate"]["reasons"][0]

    said = shell.tdg(f"evaluate cohort.toml {flags} --smallest 3 --nonlinear none").stdout
    assert "deviance" in said
    assert "boosting" in said


def test_recode_maps_the_response_and_the_default_family_gives_advice(shell):
    yes_no().replace({"y": {"Y": "lodged", "N": "upright"}}).to_csv(
        shell.folder / "a.csv", index=False
    )
    with (shell.folder / "cohort.toml").open("a") as config:
        config.write('[recode.y]\nlodged = "1"\nupright = "0"\n')
    run = shell.fit("--direct --data a.csv --method pooled")
    assert "family = 'binomial'" in manifest(run)["advice"][0]
    assert load(run).predict(yes_no()).mean() == pytest.approx(np.mean(yes_no().y == "Y"))


@pytest.mark.slow
def test_counts_with_boosting_agree_on_dask(client):
    rows = small_table(rows=150).to_pandas().assign(years=lambda t: 1 + t.index % 3)
    counts = np.random.default_rng(0).poisson(rows.years * np.exp(rows.y / 3))
    rows.assign(y=counts).to_parquet(client.folder / "data.parquet")
    flags = "--family poisson --exposure years --nonlinear boosted --method additive"
    spread = client.fit(f"{flags} --dask local --name counts --set cache=own")
    ran = {stage["name"] for stage in manifest(spread)["stages"] if not stage["cached"]}
    assert {"prepare", "reweigh"} <= ran
    assert estimates(spread) == pytest.approx(estimates(client.fit(f"{flags} --direct")), abs=1e-8)
