"""Coverage of 95% intervals when the strongest feature of the new rows is blank.

    python -m benchmarks.blank_features [--data FOLDER]

Each data set gives 4,000 random rows to the fit and up to 4,000 others to the test. The strongest
feature is the one whose blanking raises the test error most. Adult needs the folder.
"""

import argparse
from pathlib import Path

import numpy as np

from benchmarks import datasets
from benchmarks.common import print_table
from tdg import TensorDG

ROWS = 4_000


def coverage(name: str, folder: Path | None) -> list[object]:
    data = datasets.load(name, folder)
    order = np.random.default_rng(0).permutation(len(data.y))
    train, test = order[:ROWS], order[ROWS : 2 * ROWS]
    model = TensorDG(data.groups, unseen_levels="average").fit(data.x.iloc[train], data.y[train])
    x, y = data.x.iloc[test], data.y[test]
    blanked = {column: x.assign(**{column: None}) for column in x.columns.drop(data.groups)}
    strongest = min(blanked, key=lambda column: model.score(blanked[column], y))
    intervals = map(model.predict_interval, (x, blanked[strongest]))
    return [name, strongest, *(y.between(lower, upper).mean() for lower, upper in intervals)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="the folder with adult.data")
    folder = parser.parse_args().data
    names = ["diamonds", "flights", "GSSvocab", *(["adult"] if folder else [])]
    rows = (coverage(name, folder) for name in names)
    print_table("Coverage of 95% intervals", ["data", "feature", "given", "blank"], rows)


if __name__ == "__main__":
    main()
