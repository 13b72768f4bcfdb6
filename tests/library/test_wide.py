"""The shortcuts for wide data, against plain NumPy."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tdg import TensorDG
from tdg.design import design, sharding
from tdg.encode import encoder
from tdg.errors import InputError
from tdg.mixed import pooled_ridge
from tdg.read.parquet import pieces as parquet
from tdg.read.table import open_table
from tdg.settings import Columns, Settings
from tdg.stages.ingest import ingest
from tdg.system import codec, runtime


def ingested(folder, columns):
    pq.write_table(pa.table(columns), folder / "data.parquet", row_group_size=70)
    source = open_table(str(folder / "data.parquet"), folder=str(folder))
    with runtime.using(shelf=str(folder)):
        return ingest(Settings(), source, Columns(groups=["g"], response="y"))


@pytest.mark.parametrize("odd", ["calls", "gaps", "-128", "offset"])
def test_a_wide_file_read_by_slabs_and_regrouped_keeps_every_value(tmp_path, monkeypatch, odd):
    for module, name, value in [
        (encoder, "BATCH_VALUES", 1),
        (encoder, "_LEAST_ROWS", 30),
        (parquet, "_LOCAL_SLAB", 70 * 200),
        (sharding, "_REGROUPED_BYTES", 50_000),
        (codec, "_WORTH_MAPPING", 64),
        (codec, "_WORTH_KEEPING", 0),
    ]:
        monkeypatch.setattr(module, name, value)
    rng = np.random.default_rng(0)
    x, g, y = rng.integers(0, 3, (200, 520)) * 1.0, rng.integers(3, size=200), rng.random(200)
    x[100:120, 300] = {"calls": 1, "gaps": np.nan, "-128": -128, "offset": 0}[odd]
    columns = {f"x{j}": pa.array(x[:, j], from_pandas=True).cast(pa.int8()) for j in range(520)}
    if odd == "offset":
        columns["x7"] = x[:, 7] = 1e8 + rng.random(200)
    cohort = ingested(tmp_path, columns | {"g": g, "y": y})
    profiles, found = cohort.encoder.profiles, cohort.design
    np.testing.assert_array_equal(profiles.minimum[:-1], np.nanmin(x, axis=0))
    np.testing.assert_array_equal(profiles.maximum[:-1], np.nanmax(x, axis=0))
    whole = np.column_stack([np.where(np.isnan(x), np.nanmean(x, axis=0), x), y])
    grams = np.array([np.cov(whole[g == k].T) * ((g == k).sum() - 1) for k in range(3)])
    np.testing.assert_allclose(found.squares, np.diagonal(grams, 0, 1, 2), atol=1e-5)
    np.testing.assert_allclose(found.with_y, grams[:, -1], atol=1e-5)
    np.testing.assert_allclose(found.grams(np.arange(520)), grams, atol=1e-5)
    columns["x9"] = np.where(np.arange(200) == 150, np.inf, 1.0)
    with pytest.raises(InputError, match="'x9' is infinite in row 151"):
        ingested(tmp_path, columns | {"g": g, "y": y})


@pytest.mark.parametrize(("offset", "is_single"), [(0, True), (1e5, False)])
def test_the_ridge_in_single_precision_solves_its_equations(monkeypatch, offset, is_single):
    monkeypatch.setattr(design, "_WORTH_SINGLE", 0)
    asked, iterative = [], pooled_ridge.ridge.iterative

    def spy(apply, problems, *, single):
        asked.append((single, iterative(apply, problems, single=single)))
        return asked[-1][1]

    monkeypatch.setattr(pooled_ridge.ridge, "iterative", spy)
    rng = np.random.default_rng(0)
    x = rng.standard_normal((400, 8)) @ rng.standard_normal((8, 700)) + rng.random((400, 700))
    y = x.sum(axis=1) / 30 + rng.standard_normal(400)
    model = TensorDG([0], "pooled", cv=0, alpha=1e3)
    model.fit(np.column_stack([np.zeros(400), x + offset]), y)
    ((single, (fit, *_)),) = asked
    z = (x - x.mean(axis=0)) / x.std(axis=0)
    exact = np.linalg.solve(z.T @ z + fit.penalty * np.eye(700), z.T @ (y / y.std()))
    assert single == is_single
    assert np.linalg.norm(fit.coef - exact) < 1e-4 * np.linalg.norm(exact)
