"""Correlated features that could stand in for a selected one, and how likely each is the real one.

With the other selected features as they are, each proxy is tried in the feature's place. Their
Bayes factors then share out its probability, as within a credible set of SuSiE.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from tdg.algebra.arrays import Floats, Indices, Mask, inverse_positive, matvec
from tdg.design.gram_columns import GramColumns
from tdg.model.inclusion import NO_SET, Inclusion
from tdg.screening.cavity import Cavity, Sites
from tdg.screening.group_lasso import Problem
from tdg.system import limits

_PROXY = 0.6  # correlation below which another feature keeps under 40% of the evidence
_MOST_PROXIES = 20  # of one feature
_PLAUSIBLE = 0.01  # share of its set's probability from which a feature is listed in it
_CLEARLY = 1.0  # gain in log evidence for a swap; equals stay, or duplicates would take turns


@dataclass(frozen=True)
class Proxies:
    """Sets of features of which one is real: `members[i]` belongs to set `sets[i]`.

    Set k is held by the selected feature `held_by[k]`. `evidence` is each member's log Bayes
    factor in that feature's place.
    """

    held_by: Indices
    members: Indices
    sets: Indices
    evidence: Floats

    def best(self) -> Indices:
        """For each set, the member that should hold it."""
        merit = self.evidence + _CLEARLY * (self.members == self.held_by[self.sets])
        order = np.argsort(-merit.round(6), kind="stable")
        return self.members[order[np.unique(self.sets[order], return_index=True)[1]]]

    def shared_out(self, real: Floats, effect: Floats, doubt: float) -> Inclusion:
        """Each selected feature's probability, divided among its set."""
        real, effect, numbers = real.copy(), effect.copy(), np.full(len(real), NO_SET)
        for k, feature in enumerate(self.held_by):
            members, shares = (
                self.members[self.sets == k],
                special.softmax(self.evidence[self.sets == k]),
            )
            total, listed = real[feature], members[shares >= _PLAUSIBLE]
            real[feature] = 0.0
            real[members] = np.maximum(real[members], total * shares)
            if len(listed) > 1:
                numbers[listed], effect[listed] = numbers.max() + 1, effect[feature]
        return Inclusion(real, effect, numbers, doubt)


def leaders(problem: Problem, ranked: Indices) -> Mask:
    """The mask of the `ranked` features that are no proxy of an earlier leader."""
    gram = problem.design.summed_gram(ranked, problem.active)
    lengths = np.sqrt(np.diagonal(gram))
    alike = np.triu(np.abs(gram) > _PROXY * np.outer(lengths, lengths), 1)
    leads = np.ones(len(ranked), bool)
    for feature in np.flatnonzero(alike.any(axis=1)):
        leads &= ~(alike[feature] & leads[feature])
    return leads


def find(problem: Problem, gram: GramColumns, selected: Indices, lengths: Floats) -> Proxies:
    """Each proxy joins the selected feature that it correlates with most.

    `lengths` (p) are the norms of the standardised features within cells.
    """
    scale, places = problem.scaling.scale[:-1] * lengths, np.arange(len(selected))
    correlation = np.abs(gram(selected, problem.active)) / np.outer(scale, scale[selected])
    correlation[selected] = 0.0
    nearest, closeness = correlation.argmax(axis=1), correlation.max(axis=1).round(9)
    room = limits.GRAM_BYTES // (8 * len(problem.active) * len(selected))
    ranked = np.argsort(-closeness, kind="stable")[: min((closeness > _PROXY).sum(), room)]
    proxy = np.concatenate([ranked[nearest[ranked] == k][:_MOST_PROXIES] for k in places])
    members = np.append(selected, proxy)
    return Proxies(selected, members, np.append(places, nearest[proxy]), np.zeros(len(members)))


def in_place_of(problem: Problem, proxies: Proxies, sites: Sites, noise: Floats) -> Cavity:
    """Each member's cavity if its set's holder j had no effect. `sites` are the holders'.

    With their posterior N(β, V), and c the member's products with them over σ², setting b_j = 0
    turns c'V c into c'V c − (c'V_j)² / V_jj, and c'β into c'β − β_j c'V_j / V_jj.
    """
    design, active, members, j = problem.design, problem.active, proxies.members, proxies.sets
    weight = (design.size / design.weight)[active, None] / noise[:, None]
    columns = np.append(proxies.held_by, members)
    products = problem.cross_products(proxies.held_by, columns)[active] * weight[:, :, None]
    held, crossed = np.split(products, [len(proxies.held_by)], axis=2)
    with_y = problem.gradient(columns[:0], np.empty((len(active), 0)))[:, columns][active]
    held_with_y, with_y = np.split(
        with_y * weight / problem.scaling.scale[columns], [held.shape[1]], 1
    )
    squares = problem.squares(members)[active] * weight / problem.scaling.scale[members] ** 2
    covariance = inverse_positive(held + np.eye(held.shape[1]) / sites.variance[:, None, :])
    mean = matvec(covariance, held_with_y + sites.mean / sites.variance)
    solved = covariance @ crossed
    along, variance = solved[:, j, np.arange(len(j))], covariance[:, j, j]
    precision = squares - np.einsum("gij,gij->gj", crossed, solved) + along**2 / variance
    score = with_y - matvec(crossed.mT, mean) + mean[:, j] * along / variance
    return Cavity(np.maximum(precision, 0), score)
