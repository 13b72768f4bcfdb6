"""The rules by which known levels are mixed into a new one.

Each rule is the best linear prediction under one covariance between levels, with an unknown mean:

    own [l = m] + features z_l'z_m − walk |s_l − s_m| / 2 + trend s_l s_m

z are a level's features and s its position in steps. The third term is a random walk.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from tdg.algebra.arrays import Floats, Indices
from tdg.covariances.features import feature_loadings
from tdg.encode.encoder import Encoder
from tdg.encode.order import steps
from tdg.model.outlook import AVERAGE

_MOST_TESTS, _MOST_FORECASTS = 200, 24  # levels predicted from the others; periods, the latest
_LEAST_HISTORY, _MOST_HISTORY = 2, 120  # periods from which one is forecast in a test
_FREE = 100.0  # a variance that leaves a trend to the data


class Rule(NamedTuple):
    own: float = 0.0
    features: float = 0.0
    walk: float = 0.0
    trend: float = 0.0


# The first rule of a kind is its baseline, which the others must beat. Stored runs name their
# rules, so a rule may be added but never changed.
RULES = {
    AVERAGE: Rule(own=1),
    "features, shrunk": Rule(own=1, features=1),
    "features": Rule(own=1, features=10),
    "features, closely": Rule(own=1, features=1000),
    "the latest": Rule(walk=1),
    "the latest few": Rule(own=2, walk=1),
    "the long run": Rule(own=50, walk=1),
    "a trend": Rule(walk=1, trend=_FREE),
    "a smoothed trend": Rule(own=5, walk=1, trend=_FREE),
    "the latest, and features": Rule(own=1, features=30, walk=1),
}


class Kriging:
    """The rules for one group column, of whose levels some have so many `rows`."""

    def __init__(self, encoder: Encoder, mode: int, rows: Floats) -> None:
        self.rows, order = rows, encoder.order(mode)
        tables = [t for t in encoder.tables if t.modes == (mode,) and not t.is_merged]
        each = np.repeat(np.arange(len(rows))[:, None], len(encoder.groups), axis=1)
        self.z = feature_loadings(tables, encoder.groups, each)
        self.is_ordered, self.known = order is not None, np.flatnonzero(rows)
        self.position = np.zeros(len(rows))
        if order:
            positions = order.positions(encoder.groups[mode].texts)
            self.position = steps(positions, positions[self.known])
            self.known = self.known[np.argsort(self.position[self.known])]
        self.rules = [
            name
            for name, rule in RULES.items()
            if bool(rule.walk) == self.is_ordered and (self.z.any() or not rule.features)
        ]

    def covariance(self, rule: Rule, levels: Indices) -> Floats:
        z, s = self.z[levels], self.position[levels]
        in_time = rule.trend * np.outer(s, s) - rule.walk * np.abs(s[:, None] - s) / 2
        return np.asarray(rule.own * np.eye(len(levels)) + rule.features * z @ z.T + in_time)

    def mixing(self, weights: dict[str, float], new: Indices) -> Floats:
        """The share of each of the `known` levels in each `new` one."""
        each = (w * self._shares(RULES[name], self.known, new) for name, w in weights.items())
        return np.asarray(sum(each))

    def _shares(self, rule: Rule, known: Indices, new: Indices) -> Floats:
        covariance, n = self.covariance(rule, np.append(known, new)), len(known)
        sides = np.vstack([covariance[:n, n:], np.ones(len(new))])
        return np.asarray(np.linalg.solve(_bordered(covariance[:n, :n]), sides)[:-1].T)

    @cached_property
    def tested(self) -> Indices:
        """The places among the `known` levels of those that are predicted from the others."""
        if self.is_ordered:
            return np.arange(min(_LEAST_HISTORY, max(len(self.known) - 1, 1)), len(self.known))[
                -_MOST_FORECASTS:
            ]
        largest = np.argsort(-self.rows[self.known], kind="stable")[:_MOST_TESTS]
        return largest if len(largest) > 1 else largest[:0]

    @cached_property
    def contrasts(self) -> dict[str, Floats]:
        """For each rule, the matrix from the known levels' values to its errors in the `tested`."""
        return {name: self._contrasts(RULES[name]) for name in self.rules}

    def _contrasts(self, rule: Rule) -> Floats:
        known, tested = self.known, self.tested
        if not self.is_ordered and len(tested):  # leaving one out, by Dubrule's (1983) formula
            precision = np.linalg.inv(_bordered(self.covariance(rule, known)))[tested, :-1]
            return np.asarray(precision / precision[np.arange(len(tested)), tested, None])
        contrasts = np.eye(len(known))[tested]
        for row, place in zip(contrasts, tested, strict=True):
            history = slice(max(place - _MOST_HISTORY, 0), place)
            row[history] = -self._shares(rule, known[history], known[[place]])[0]
        return contrasts

    def error_covariance(self, weights: dict[str, float], new: Indices) -> Floats:
        """That of the `new` levels, as a multiple of the mean variance in the `tested` ones."""
        if not len(self.tested):
            return np.eye(len(new))
        in_new = np.hstack([-self.mixing(weights, new), np.eye(len(new))])
        in_tests = sum(w * self.contrasts[name] for name, w in weights.items())
        total, n = np.zeros((len(new), len(new))), len(self.known)
        for name, weight in weights.items():
            # n steps of a walk cannot rule out a trend of this variance.
            rule = RULES[name]._replace(trend=max(RULES[name].trend, self.is_ordered / n))
            covariance = self.covariance(rule, np.append(self.known, new))
            usual = np.vecdot(in_tests @ covariance[:n, :n], in_tests).mean()
            total += weight * in_new @ covariance @ in_new.T / usual
        return total


def _bordered(covariance: Floats) -> Floats:
    """Lagrange's system for shares that sum to one."""
    system = np.pad(covariance, (0, 1), constant_values=1.0)
    system[-1, -1] = 0.0
    return system
