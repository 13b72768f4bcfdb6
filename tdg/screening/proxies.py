"""Correlated features that could stand in for a selected one, and how likely each is the real one.

With the other selected features as they are, each proxy is tried in the feature's place. Their
Bayes factors then share out its probability, as within a credible set of SuSiE.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from tdg.algebra.arrays import Array
from tdg.data import limits
from tdg.model.inclusion import NO_SET, Inclusion
from tdg.screening.cavity import CellRegressions, Sites
from tdg.screening.group_lasso import Problem
from tdg.screening.slab import Slab

_TWINS = 0.95  # correlation at which two features entering together would split one effect
_PROXY = 0.6  # correlation below which another feature keeps under 40% of the evidence
_MOST_PROXIES = 20  # of one feature
_AT_ONCE = 100  # proxies in one regression, whose cost is cubic in them
_PLAUSIBLE = 0.01  # share of its set's probability from which a feature is listed in it
_CLEARLY = 1.0  # gain in log evidence for a swap; equals stay, or duplicates would take turns


@dataclass(frozen=True)
class Proxies:
    """Pairs of a selected `feature` and a `proxy`, with the log Bayes factor for the proxy."""

    feature: Array
    proxy: Array
    gain: Array

    def swaps(self) -> tuple[Array, Array]:
        """The features that a proxy clearly beats, and the best proxy of each."""
        order = np.argsort(-self.gain, kind="stable")[: (self.gain > _CLEARLY).sum()]
        best = order[np.unique(self.feature[order], return_index=True)[1]]
        return self.feature[best], self.proxy[best]

    def shared_out(self, real: Array, effect: Array, doubt: float) -> Inclusion:
        """Each selected feature's probability, divided between itself and its proxies."""
        real, effect, sets = real.copy(), effect.copy(), np.full(len(real), NO_SET)
        for feature in np.unique(self.feature):
            members = np.append(feature, self.proxy[self.feature == feature])
            shares = special.softmax(np.append(0.0, self.gain[self.feature == feature]))
            total, listed = real[feature], members[shares >= _PLAUSIBLE]
            real[feature] = 0.0
            real[members] = np.maximum(real[members], total * shares)
            if len(listed) > 1:
                sets[listed], effect[listed] = sets.max() + 1, effect[feature]
        return Inclusion(real, effect, sets, doubt)


def later_twins(correlation: Array, among: Array) -> Array:
    """The mask of the columns `among` that nearly duplicate an earlier one of those."""
    alike = np.triu(np.abs(correlation) > _TWINS, 1) & among & among[:, None]
    twins = np.zeros(len(among), bool)
    for column in np.flatnonzero(alike.any(axis=1)):
        twins |= alike[column] & ~twins[column]
    return twins


def compare(
    problem: Problem,
    selected: Array,
    lengths: Array,
    sites: Sites,
    noise: Array,
    slab: Slab,
    cells: Array,
) -> Proxies:
    """`lengths` (p) are the standardised features' norms, and `sites` those of the `selected`."""
    owner, proxy = _nearest(problem, selected, lengths)
    gain, count = np.empty(len(proxy)), len(selected)
    step = max(1, min(_AT_ONCE, limits.gram_columns(len(problem.active)) // 2))
    for start in range(0, len(proxy), step):
        part = slice(start, start + step)
        absent = np.full((len(cells), len(proxy[part])), 1e-8 * sites.variance.min())
        both = Sites(np.hstack([sites.mean, 0 * absent]), np.hstack([sites.variance, absent]))
        found = CellRegressions(problem, np.append(selected, proxy[part])).given(both, noise)
        rivals = found.in_place_of(owner[part], count + np.arange(absent.shape[1]))
        own = slab.posterior(cells, found.cavity).log_bayes[owner[part]]
        gain[part] = slab.posterior(cells, rivals).log_bayes - own
    return Proxies(selected[owner], proxy, gain)


def _nearest(problem: Problem, selected: Array, lengths: Array) -> tuple[Array, Array]:
    """Each proxy goes to the selected feature that it correlates with most: (its place, proxy)."""
    if not len(selected):
        return selected, selected
    scale = problem.scaling.scale[:-1] * lengths
    directions = np.zeros((len(scale), len(selected)))
    directions[selected, np.arange(len(selected))] = 1 / scale[selected]
    member = np.repeat(problem.active[:, None], len(selected), axis=1)
    correlation = np.abs(problem.design.pooled_products(directions, member)) / scale[:, None]
    correlation[selected] = 0.0
    owner, closeness = correlation.argmax(axis=1), correlation.max(axis=1).round(9)
    ranked = np.argsort(-closeness, kind="stable")[: (closeness > _PROXY).sum()]
    each = [ranked[owner[ranked] == place][:_MOST_PROXIES] for place in range(len(selected))]
    proxy = np.concatenate(each)
    return owner[proxy], proxy
