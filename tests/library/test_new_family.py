"""The manual's example of a new family works as it is written there."""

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


def test_a_family_is_one_file_and_one_line(tmp_path):
    manual = (ROOT / "docs" / "maintaining.md").read_text(encoding="utf-8")
    example = re.search(r"## Adding a family.*?```python\n(.*?)```", manual, re.S)[1]
    package = shutil.copytree(ROOT / "tdg", tmp_path / "tdg")
    (package / "families" / "gamma.py").write_text(example, encoding="utf-8")
    settings = (package / "settings.py").read_text(encoding="utf-8")
    settings = settings.replace("Family = Literal[", 'Family = Literal["gamma", ')
    (package / "settings.py").write_text(settings, encoding="utf-8")

    rng = np.random.default_rng(0)
    rows = pd.DataFrame(rng.integers([5, 3], size=(3_000, 2)), columns=["site", "year"])
    rows["x"] = rng.standard_normal(len(rows))
    rows["y"] = rng.gamma(4, 250 * np.exp(0.3 * rows.site - 0.2 * rows.year + 0.5 * rows.x))
    rows.to_csv(tmp_path / "rows.csv", index=False)
    subprocess.run([sys.executable, "-c", USE], cwd=tmp_path, check=True)

    family, ours = sm.families.Gamma(sm.families.links.Log()), pd.read_csv(tmp_path / "means.csv")
    peer = sm.GLM.from_formula("y ~ C(site) + C(year) + x", rows, family=family).fit()
    theirs = peer.get_prediction(ours.assign(x=0.5))
    assert (np.abs(ours["mean"] - theirs.predicted_mean) < 2 * theirs.se_mean).all()
    assert np.median(ours.std_error / theirs.se_mean) == pytest.approx(1.1, abs=0.3)
    assert "gamma" in (tmp_path / "report.html").read_text(encoding="utf-8")
