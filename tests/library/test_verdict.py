"""What the verdict claims, and intervals that follow the size of a prediction."""

import numpy as np
import pytest

from library.cohorts import GROUPS, fitted, frame, fresh, small
from tdg import TensorDG
from tdg.report.text import verdict


@pytest.mark.parametrize("levels_matter", [False, True])
def test_it_says_first_when_the_features_explain_nothing(levels_matter):
    x = frame(small(rows=200))
    y = np.random.default_rng(0).standard_normal(len(x)) + levels_matter * x.g1.to_numpy()
    summary = TensorDG(GROUPS, cv=3).fit(x, y).summary_
    assert verdict(summary)[0].startswith("The features explain nothing")
    assert "beyond chance" not in " ".join(verdict(summary))
    mean, groups = (score["mse"] for score in summary["references"])
    assert (mean, groups) == pytest.approx((y.var(), 1), rel=0.2)


def test_a_gain_counts_only_if_it_is_large_enough_to_matter():
    summary = fitted(small(rows=200)).summary_
    assert "a difference beyond chance." in " ".join(verdict(summary))
    pooled, *_, own = summary["candidates"]
    own.update(mse=0.996 * pooled["mse"], se_difference=1e-9)
    summary["references"] = []
    assert "no clear difference" in " ".join(verdict(summary))


@pytest.mark.parametrize("fans_out", [True, False])
def test_each_fifth_of_the_predictions_is_covered(fans_out):
    truth, rng = small(rows=300), np.random.default_rng(0)

    def response(x):
        mean = x.x1.to_numpy()
        return mean + 0.3 * np.exp(0.7 * mean * fans_out) * rng.standard_normal(len(x))

    model = TensorDG(GROUPS, cv=3).fit(frame(truth), response(frame(truth)))
    new = fresh(truth, np.argwhere(np.ones((5, 5))), 400)[0].sort_values("x1")
    (lower, upper), y = model.predict_interval(new), response(new)
    assert all(0.92 < part.mean() < 0.98 for part in np.split((lower < y) & (y < upper), 5))
    widths = np.split(upper - lower, 5)
    assert (widths[-1].mean() > 1.2 * widths[0].mean()) == fans_out
