"""Wide data from file to run folder, and the errors and intervals when subjects recur."""

import argparse
import os
import tempfile
import warnings
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.parquet as pq

from benchmarks.common import print_table
from benchmarks.scale import TDG, Cost, measured, write_cohort
from tdg import TensorDG

SOY = ["--response", "yield", "--groups", "family,environ", "--features", "m_*"]
NEW_LINES = 1_000


def split_soy(joined: Path, folder: Path) -> None:
    """One table of plots, and one of markers by strain."""
    table = pq.read_table(joined)
    markers = [name for name in table.column_names if name.startswith("m_")]
    first = np.unique(table["strain"].to_numpy(), return_index=True)[1]
    pq.write_table(table.drop_columns(markers), folder / "plots.parquet")
    pq.write_table(table.select(["strain", *markers]).take(first), folder / "markers.parquet")


def timed(words: list[Any], folder: Path, checkout: Path | None = None) -> Cost:
    """Of a command, by this code or by that of a `checkout`. Each has run folders of its own."""
    root = (checkout or Path(__file__).parents[1]).resolve()
    path = os.pathsep.join(str(root / part) for part in ("", "flows", "tasks"))
    own = folder / ("baseline" if checkout else "now")
    own.mkdir(exist_ok=True)
    return measured([*TDG, *words], own, PYTHONPATH=path)


def speed(folder: Path, data: Path | None, baseline: Path | None) -> Iterator[list[str]]:
    @cache
    def before(*words: Any) -> Cost:
        return timed(list(words), folder, baseline)

    def compared(name: str, ours: list[Any], theirs: list[Any]) -> list[str]:
        now = timed(ours, folder)
        ratios = [f"{r:.1f}" for r in np.divide(before(*theirs), now)[:2]] if baseline else "––"
        return [name, *now.shown(), *ratios]

    for kind in ("int8", "float32"):
        write_cohort(file := folder / f"{kind}.parquet", 8_250, 50_000, kind)
        run = ["run", "--data", file, "--response", "y", "--groups", "g1,g2", "--direct"]
        yield compared(f"run, 8,250 × 50,000, {kind}", run, run)
        predict = ["predict", f"runs/{kind}", file, "--out", "out.parquet", "--direct"]
        yield compared("predict", predict, predict)
        yield compared("predict --columns g1,g2", [*predict, "--columns", "g1,g2"], predict)
    if data:
        split_soy(joined := data.resolve() / "soynam.parquet", folder)
        second = ["--subject", "strain", "--subject-features", folder / "markers.parquet"]
        ours = ["run", "--data", folder / "plots.parquet", *SOY, *second]
        yield compared("soy from two tables, own server", ours, ["run", "--data", joined, *SOY])


def honesty(lines: int, markers: int, seed: int) -> list[float]:
    """The stated and the true error for new lines, and what the intervals cover.

    They cover new lines, and new plots of known lines without and with `subject_effects`. Each line
    is in all nine cells. Three markers have an effect of one; the line's own effect has a deviation
    of one, and the noise of one half.
    """
    rng, every = np.random.default_rng(seed), lines + NEW_LINES
    calls = pd.DataFrame(rng.integers(0, 3, (every, markers))).add_prefix("m")
    value = calls.to_numpy()[:, :3].sum(axis=1) + rng.standard_normal(every)
    index = pd.MultiIndex.from_product([range(3), range(3), range(every)], names=["a", "b", "line"])
    rows = index.to_frame(index=False).join(calls, on="line")
    y, again = value[rows.line] + rows.a.to_numpy() + rng.standard_normal((2, len(rows))) / 2
    old = (rows.line < lines).to_numpy()
    model = TensorDG(["a", "b"], subject="line", subject_effects=True).fit(rows[old], y[old])
    # Under another key, a known line is predicted as it is without the setting.
    cases = rows[~old], rows[old].assign(line=-1), rows[old]
    bounds = zip(
        map(model.predict_interval, cases), (again[~old], again[old], again[old]), strict=True
    )
    covered = [np.mean((lower < held) & (held < upper)) for (lower, upper), held in bounds]
    stated = {error["kind"]: error["mse"] for error in model.summary_["errors"]}
    true = np.mean((model.predict(rows[~old]) - y[~old]) ** 2)
    return [stated["new subjects"], true, *covered]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=("speed", "subjects"))
    parser.add_argument("--data", type=Path, help="the folder with soynam.parquet")
    parser.add_argument("--baseline", type=Path, help="a checkout of an earlier version")
    arguments = parser.parse_args()
    if arguments.part == "speed":
        header = ["run", "seconds", "CPU seconds", "peak GB", "× baseline", "× baseline, CPU"]
        with tempfile.TemporaryDirectory() as folder:
            rows = speed(Path(folder), arguments.data, arguments.baseline)
            print_table("Wide data, method auto, empty cache", header, rows)
        return
    warnings.simplefilter("ignore")
    header = ["lines × markers", "stated", "true", "new covered", "known", "with subject_effects"]
    means = {
        f"{lines} × {markers}": np.mean(
            [honesty(lines, markers, seed) for seed in range(3)], axis=0
        )
        for lines, markers in ((200, 10), (200, 60), (100, 120))
    }
    table = [[name, *(f"{value:.3f}" for value in values)] for name, values in means.items()]
    print_table("Mean squared errors, and the coverage of 95% intervals", header, table)


if __name__ == "__main__":
    main()
