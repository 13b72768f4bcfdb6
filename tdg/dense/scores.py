"""The dense model's prediction for each row, which later stages take as one more column."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tdg.algebra.arrays import Floats
from tdg.dense.features import scores_by_shard
from tdg.dense.fit import DenseFit
from tdg.design.design import Design
from tdg.design.scaling import Scaling


@dataclass(frozen=True)
class RowScores:
    """Scores of k fits: the cells' `means` (G × k), and each shard's rows `centred` on them."""

    means: Floats
    centred: Sequence[Floats]


@dataclass(frozen=True)
class DenseScores:
    """A `fit`, with its scores in the design that it was fitted to and in the rows to check on."""

    fit: DenseFit
    in_design: RowScores
    in_rows: RowScores


def row_scores(design: Design, scaling: Scaling, slopes: Floats) -> RowScores:
    """x'β_g for the standardised features x of each row, and the `slopes` (G × p) of its cell."""
    raw = slopes / scaling.scale[:-1]
    means = np.vecdot(design.mean[:, :-1] - scaling.centre[:-1], raw)[:, None]
    stored = np.vecdot(design.centres()[:, :-1], raw)[:, None]
    found = zip(scores_by_shard(design.rounded(), raw[:, None]), design.row_cells, strict=True)
    return RowScores(means, [scores - stored[cell] for scores, cell in found])


def side_by_side(each: Sequence[RowScores]) -> RowScores | None:
    """The scores of several fits to one design, if there are any."""
    if not each:
        return None
    shards = zip(*(scores.centred for scores in each), strict=True)
    return RowScores(np.hstack([scores.means for scores in each]), list(map(np.hstack, shards)))
