"""Any small table of numbers runs through the whole command."""

import json
import re
from contextlib import chdir

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from library.cohorts import METHODS, fitted, fresh, small
from tdg_flows.cli import carry_out


def run(folder, table, groups, flags=""):
    table.to_csv(folder / "a.csv", index=False)
    line = f"run --direct --data a.csv --groups {groups} --response y --out run --overwrite"
    with chdir(folder):
        return carry_out(f"{line} --set cache=cache {flags}".split())


def random_table(shape, share, most_rows, features, seed):
    rng = np.random.default_rng(seed)
    cells = np.argwhere(np.ones(shape))
    cells = rng.permutation(cells)[: max(1, round(share * len(cells)))]
    cells = np.repeat(cells, rng.integers(1, most_rows + 1, len(cells)), axis=0)
    x = rng.standard_normal((len(cells), features)).round(rng.choice([0, 3]))
    y = (x[:, :1].sum(axis=1) + cells[:, 0] + rng.choice([0, 1]) * rng.normal(size=len(x))).round(3)
    table = pd.DataFrame(x).add_prefix("x").join(pd.DataFrame(cells).add_prefix("g"))
    return table.assign(y=y), ",".join(f"g{t}" for t in range(len(shape)))


@pytest.mark.parametrize("method", METHODS)
@settings(max_examples=4, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))
@given(seed=st.integers(0, 10**6))
def test_a_random_table_runs(tmp_path, method, seed):
    rng = np.random.default_rng([seed, METHODS.index(method)])
    shape = rng.integers(1, 5, rng.integers(1, 4))
    sizes = rng.uniform(0.2, 1), rng.choice([1, 2, 5, 30]), rng.choice([1, 3, 12])
    message, status = run(tmp_path, *random_table(shape, *sizes, seed), f"--method {method}")
    assert (status, message) == (0, None)
    assert "have rows." in (tmp_path / "run" / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("groups", ["g0", "g0,farm"])
def test_without_a_cell_to_hold_out_the_verdict_comes_from_rows(tmp_path, capsys, groups):
    table = random_table((6,), 1, 60, 3, 0)[0]
    table = table.assign(farm=table.g0 // 2, y=table.y + table.g0 * table.x1)
    assert run(tmp_path, table, groups, "--features x*") == (None, 0)
    said = re.sub(r"\s+", " ", capsys.readouterr().out)
    assert "No cell was held out" in said
    assert re.search(r"held-out rows, a prediction of y was off by .* less squared error", said)
    manifest = json.loads((tmp_path / "run" / "manifest.json").read_bytes())
    assert manifest["held_out_rows"]["rows"] == table.g0.duplicated(keep=False).sum()


@pytest.mark.parametrize("options", [{"rows": 150}, {"features": 150, "sparsity": 3, "rows": 90}])
def test_the_error_on_held_out_rows_is_that_on_new_rows(options):
    truth = small(levels=(6,), ranks=(2, 2), **options)
    x, y = fresh(truth, np.argwhere(truth.observed), 2_000)
    scores = {s["method"]: s for s in fitted(truth).summary_["held_out_rows"]["candidates"]}
    for method in ("auto", "pooled"):
        error = np.mean((fitted(truth, method, cv=2).predict(x) - y) ** 2)
        assert scores[method]["mse"] == pytest.approx(error, abs=3 * scores[method]["se"])
