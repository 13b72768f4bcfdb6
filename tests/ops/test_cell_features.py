"""Tables of what is known of levels, through the commands."""

import numpy as np
import pandas as pd

from ops.support import computed, manifest
from tdg import load

SETTINGS = """method = "additive"
cell_features = "sites.csv"
recode = {g1 = {north = "7"}, soil = {loamy = "sand"}}
"""


def test_a_table_is_in_the_cache_key_and_later_rows_of_it_reach_a_prediction(shell):
    folder, rng = shell.folder, np.random.default_rng(0)
    sites = pd.DataFrame({"g1": range(8), "rain": rng.normal(size=8), "soil": ["clay", "sand"] * 4})
    rows = sites.loc[sites.index.repeat(20), ["g1"]].assign(g2=[0, 1] * 80, x=rng.normal(size=160))
    mean = 2 * sites.rain[rows.g1].to_numpy() + rows.x
    shell.write(rows.assign(y=rng.normal(mean, 0.2))[rows.g1 < 6])
    shell.write(rows, "new.parquet")
    with (folder / "cohort.toml").open("a") as config:
        config.write(SETTINGS)
    typed = sites.assign(g1=[*range(7), "north"], soil=["clay", "sand"] * 3 + ["clay", "loamy"])
    typed.drop(6).to_csv(folder / "sites.csv", index=False)
    sites[6:7].to_csv(folder / "later.csv", index=False)
    assert "Of each g1, from a table: 'rain', 'soil'" in shell.tdg("inspect cohort.toml").stdout

    run = shell.fit("--direct")
    assert {effect["term"] for effect in load(run).summary_["cell_features"]} == {
        "rain",
        "soil=clay",
    }
    line = f"predict {run} new.parquet --out out.parquet --columns g1 --direct"
    assert "The level '6' of 'g1'" in shell.tdg(line, status=2).stderr
    shell.tdg(f"{line} --cell-features later.csv")
    found = pd.read_parquet(folder / "out.parquet")
    assert ((found.status == "new level") == (found.g1 >= 6)).all()
    assert np.abs(found.prediction - mean.to_numpy()).max() < 0.5
    stored = pd.read_parquet(run / "coefficients.parquet").query("g1 == 7")
    slope, intercept = (stored[(stored.term == "x") == is_x].estimate for is_x in (True, False))
    last = rows[rows.g1 == 7]
    by_hand = intercept.to_numpy()[last.g2] + slope.to_numpy()[last.g2] * last.x
    np.testing.assert_allclose(found.prediction[found.g1 == 7], by_hand)

    typed.drop(6).assign(rain=typed.rain + 0.01).to_csv(folder / "sites.csv", index=False)
    assert "ingest" in computed(manifest(shell.fit("--direct")))
