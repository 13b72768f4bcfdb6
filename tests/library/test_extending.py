"""The manual's examples of a new family, covariance and candidate work as written."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

ROOT = Path(__file__).parents[2]
USE = """
import pandas as pd, tdg

rows = pd.read_csv("rows.csv")
x, y, is_new = rows.drop(columns="y"), rows.y, rows.site == 4
model = tdg.TensorDG(["site", "year"], family="gamma", cv=3).fit(x[~is_new], y[~is_new])
model.transfer(x[is_new], y[is_new]).save("model")
model = tdg.load("model")
model.report("report.html")
model.cell_means(over=x[:1].assign(x=0.5)).to_csv("means.csv")
"""


def add_example(folder, kind, module, listed_in, before, after):
    """A copy of the package in `folder`, with the manual's file and one line changed."""
    manual = (ROOT / "docs" / "maintaining.md").read_text(encoding="utf-8")
    example = re.search(rf"## Adding a {kind}.*?```python\n(.*?)```", manual, re.S)[1]
    package = shutil.copytree(ROOT / "tdg", folder / "tdg")
    (package / module).write_text(example, encoding="utf-8")
    text = (package / listed_in).read_text(encoding="utf-8")
    assert text.count(before) == 1
    (package / listed_in).write_text(text.replace(before, after), encoding="utf-8")


def printed(folder, code):
    return subprocess.check_output([sys.executable, "-c", code], cwd=folder, text=True)


def test_a_covariance_is_one_file_and_one_line(tmp_path):
    line = "from tdg.covariances.pairs import same_pair\nCOVARIANCES.append(same_pair)\n"
    line += "def covariances_of"
    add_example(
        tmp_path,
        "covariance",
        "covariances/pairs.py",
        "covariances/__init__.py",
        "def covariances_of",
        line,
    )
    code = """
import numpy as np, pandas as pd, tdg

rng = np.random.default_rng(0)
x = pd.DataFrame(rng.integers(4, size=(2_000, 3)), columns=[*"abc"])
mean, seen = rng.standard_normal((4, 4))[x.a, x.b], x.c != (x.a + x.b) % 4
model = tdg.TensorDG([*"abc"], "additive", cv=0).fit(x[seen], rng.normal(mean)[seen])
print(np.mean((model.predict(x) - mean)[~seen] ** 2))
"""
    assert float(printed(tmp_path, code)) < 0.05  # main effects alone leave about a half


def test_a_candidate_is_one_file_and_one_line(tmp_path):
    line = "from tdg.candidates.mean import Mean\nCANDIDATES.append(Mean)\ndef fit_candidates"
    add_example(
        tmp_path,
        "candidate",
        "candidates/mean.py",
        "candidates/__init__.py",
        "def fit_candidates",
        line,
    )
    code = """
import numpy as np, pandas as pd, tdg

rng = np.random.default_rng(0)
x = pd.DataFrame(rng.integers(5, size=(1_000, 2)), columns=[*"ab"]).assign(x=rng.normal(size=1_000))
scores = tdg.TensorDG([*"ab"], cv=2).fit(x, rng.normal(2 * x.x.to_numpy())).summary_["candidates"]
print(*(score[key] for score in scores if score["method"] == "mean" for key in ("mse", "weight")))
"""
    error, weight = map(float, printed(tmp_path, code).split())
    assert error == pytest.approx(5, rel=0.15)
    assert weight == 0


def test_a_family_is_one_file_and_one_line(tmp_path):
    add_example(
        tmp_path,
        "family",
        "families/gamma.py",
        "settings.py",
        "Family = Literal[",
        'Family = Literal["gamma", ',
    )
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(rng.integers([5, 3], size=(3_000, 2)), columns=["site", "year"])
    rows["x"] = rng.standard_normal(len(rows))
    rows["y"] = rng.gamma(4, 250 * np.exp(0.3 * rows.site - 0.2 * rows.year + 0.5 * rows.x))
    rows.to_csv(tmp_path / "rows.csv", index=False)
    printed(tmp_path, USE)

    family, ours = sm.families.Gamma(sm.families.links.Log()), pd.read_csv(tmp_path / "means.csv")
    peer = sm.GLM.from_formula("y ~ C(site) + C(year) + x", rows, family=family).fit()
    theirs = peer.get_prediction(ours.assign(x=0.5))
    assert (np.abs(ours["mean"] - theirs.predicted_mean) < 2 * theirs.se_mean).all()
    assert np.median(ours.std_error / theirs.se_mean) == pytest.approx(1.1, abs=0.3)
    assert "gamma" in (tmp_path / "report.html").read_text(encoding="utf-8")
