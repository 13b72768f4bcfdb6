"""Honest evaluation on held-out cells: the paper's baselines and metrics."""

from tdg.evaluation.baselines import cell_lasso, cell_ols, maximin, meta_lm
from tdg.evaluation.metrics import adge, al2e, tle

__all__ = ["adge", "al2e", "cell_lasso", "cell_ols", "maximin", "meta_lm", "tle"]
