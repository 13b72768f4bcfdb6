"""A new level's coefficients from those of the known levels, by the rules that predict these best.

A cell of the new level is a mixture of the known levels' cells that have its other levels. Where
features describe single cells, a ridge regression on them corrects that mixture.
"""

from collections.abc import Iterable
from functools import cached_property

import numpy as np
from scipy import sparse, special

from tdg.algebra.arrays import Floats, Indices, Mask
from tdg.algebra.averages import cell_weights
from tdg.algebra.pattern import indicators
from tdg.covariances.features import feature_loadings
from tdg.encode.encoder import Encoder
from tdg.levels.kriging import RULES, Kriging
from tdg.mixed.posterior import Posterior
from tdg.model.coefficients import Coefficients, Terms
from tdg.model.outlook import RuleWeights
from tdg.validation.weights import stack_weights

_RIDGES = (1.0, 10.0)  # the features' variance, over that of a level's or a cell's own effect
_NONE = 1e-6  # such a variance that stands for no features at all
_USEFUL = 0.1  # the prior probability that features help; with it, useless ones cost about 1%
_PLAUSIBLE = 0.5  # probability that features help, from which tests on levels are fully trusted
_DAMPING = 0.8  # of a forecast's step from the latest period, as trends fade (Gardner and McKenzie)
_MOST_COMBINATIONS = 500  # of the other columns' levels, in which the known levels are compared
_MOST_VALUES = 1 << 21  # of slopes outside the support, that are compared
_MOST_REFITS = 24  # of a ridge, each without one level
_HALF_LIFE = 4  # periods, after which a forecast's test counts half, as trends come and go
_AT_A_TIME = 1 << 22  # coefficients
Weights = tuple[RuleWeights, RuleWeights]  # for the intercept, and for the slopes


class Neighbours:
    """The levels of the group column `mode`, of which those in the observed `cells` are known.

    The cells have so many `rows`. A model's vectors are compared in the coordinates of its
    uncertainty, whose `transform` gives the intercept and the slopes on the support.
    """

    def __init__(
        self, encoder: Encoder, mode: int, cells: Indices, rows: Floats, transform: Floats
    ) -> None:
        self.encoder, self.mode, self.cells, self.rows = encoder, mode, cells, rows
        self._inverse = np.linalg.pinv(transform).T
        by_level = np.bincount(cells[:, mode], rows, encoder.shape[mode]).astype(float)
        self.kriging = Kriging(encoder, mode, by_level)
        self._tables = [
            t for t in encoder.tables if mode in t.modes and len(t.modes) > 1 and not t.is_merged
        ]
        others = np.where(np.arange(cells.shape[1]) == mode, 0, cells)
        others, index = np.unique(others, axis=0, return_inverse=True)
        weight = np.zeros((len(by_level), len(others)))
        weight[cells[:, mode], index] = cell_weights(rows)
        compared = np.argsort(-weight.sum(axis=0), kind="stable")[:_MOST_COMBINATIONS]
        self._compared = self._beside(others[compared])
        tested = self.kriging.known[self.kriging.tested]
        weight = weight[np.ix_(tested, compared)]
        # How much each tested level counts, and each of its cells within it.
        self.importance = np.where(
            weight.any(axis=1), cell_weights(by_level[self.kriging.known])[self.kriging.tested], 0.0
        )
        if self.kriging.is_ordered:
            self.importance *= 0.5 ** (np.arange(len(tested))[::-1] / _HALF_LIFE)
        self.shares = weight / np.maximum(weight.sum(axis=1, keepdims=True), 1e-300)

    def weights(self, coefficients: Coefficients, has_intercept: bool) -> Weights:
        """An ordered column has one set for both, as intercept and slopes may drift together."""
        baseline = RuleWeights({self.kriging.rules[0]: 1.0}, (0.0,) * len(_RIDGES))
        has_choice = len(self.kriging.rules) > 1 or self._tables
        if not has_choice or np.count_nonzero(self.importance) < 2:
            return baseline, baseline
        compared, observed = (
            self._coordinates(coefficients, c) for c in (self._compared, self.cells)
        )
        if self.kriging.is_ordered or not has_intercept:
            return (self._chosen(compared, observed),) * 2
        return self._chosen(compared[..., :1], observed[:, :1]), self._chosen(
            compared[..., 1:], observed[:, 1:]
        )

    def errors(self, coefficients: Coefficients, weights: Weights, has_intercept: bool) -> Floats:
        """In predicting each tested level from the others: levels × cells × k coordinates."""
        k = self._inverse.shape[1]
        compared, observed = (
            self._coordinates(coefficients, c)[..., :k] for c in (self._compared, self.cells)
        )
        each = []
        for chosen in weights:
            contrasts = sum(w * self.kriging.contrasts[name] for name, w in chosen.mixing.items())
            errors = np.tensordot(contrasts, compared, 1)
            if any(chosen.cell_features):
                explained = self._explained(np.asarray(contrasts), observed)
                errors -= np.tensordot(chosen.cell_features, explained, 1)
            each.append(errors)
        return np.where(np.arange(k) < has_intercept, *each)

    def vectors(self, coefficients: Coefficients, weights: Weights, cells: Indices) -> Floats:
        """The coefficient vectors of `cells`, whose level is not known: cells × d."""
        new, level = np.unique(cells[:, self.mode], return_inverse=True)
        others = np.where(np.arange(cells.shape[1]) == self.mode, 0, cells)
        others, index = np.unique(others, axis=0, return_inverse=True)
        found = np.zeros((len(cells), coefficients.effects.shape[1]))
        step = max(_AT_A_TIME // (max(len(self.kriging.known), len(new)) * found.shape[1]), 1)
        for chosen, part in zip(weights, (slice(1), slice(1, None)), strict=True):
            mixing, effects = self.kriging.mixing(chosen.mixing, new), None
            if any(chosen.cell_features):
                each = self._effects(
                    coefficients.at(self.cells)[:, part], np.ones(len(self.cells), bool)
                )
                effects = np.tensordot(chosen.cell_features, each, 1)
                found[:, part] = self._features(cells) @ effects
            for start in range(0, len(others), step):
                known = self._beside(others[start : start + step])
                values = coefficients.at(known.reshape(-1, cells.shape[1]))[:, part]
                if effects is not None:
                    values -= self._features(known.reshape(-1, cells.shape[1])) @ effects
                mixed = np.tensordot(mixing, values.reshape(*known.shape[:2], -1), 1)
                here = np.flatnonzero((start <= index) & (index < start + step))
                found[here, part] += mixed[level[here], index[here] - start]
        return found

    def _beside(self, cells: Indices) -> Indices:
        """These cells with each known level in turn: known × cells × q."""
        each = np.tile(cells, (len(self.kriging.known), 1, 1))
        each[..., self.mode] = self.kriging.known[:, None]
        return each

    def _coordinates(self, coefficients: Coefficients, cells: Indices) -> Floats:
        """Vectors whose squared distances are about those between the cells' predictions."""
        vectors, width = coefficients.at(cells.reshape(-1, cells.shape[-1])), len(self._inverse)
        terms = Terms.of(vectors)
        outside = terms.slopes[:, width - 1 :]
        step = 1 + self._compared[..., 0].size * outside.shape[1] // _MOST_VALUES
        shared = terms.shared * np.linalg.norm(coefficients.shared, axis=1)
        parts = [vectors[:, :width] @ self._inverse, outside[:, ::step] * np.sqrt(step), shared]
        return np.hstack(parts).reshape(*cells.shape[:-1], -1)

    def _chosen(self, compared: Floats, observed: Floats) -> RuleWeights:
        """First the ridge, beside the baseline's mixture; then the mixture, beside that ridge."""
        rules, contrasts = self.kriging.rules, self.kriging.contrasts
        errors = np.stack([np.tensordot(contrasts[name], compared, 1) for name in rules])
        ridges, start = np.zeros(len(_RIDGES)), np.eye(len(rules))[0]
        if self._tables:
            explained = self._explained(contrasts[rules[0]], observed)
            fits = (self._ridge(v, np.ones(len(observed), bool)) for v in (_NONE, *_RIDGES))
            likely = (
                np.eye(1 + len(_RIDGES))[0]
                if self.kriging.is_ordered
                else _probabilities(fits, observed)
            )
            ridges = self._stacked(np.concatenate([errors[:1], errors[0] - explained]), likely)[1:]
        if ridges.any() and len(rules) > 1:
            errors -= [
                np.tensordot(ridges, self._explained(contrasts[n], observed), 1) for n in rules
            ]
        trust = _DAMPING
        if not self.kriging.is_ordered:
            start = self._likely_rules(compared)
            trust = min((1 - start[0]) / _PLAUSIBLE, 1.0)
        weights = trust * self._stacked(errors, start) + (1 - trust) * start
        pairs = zip(rules, weights.tolist(), strict=True)
        return RuleWeights({name: w for name, w in pairs if w}, tuple(ridges.tolist()))

    def _likely_rules(self, compared: Floats) -> Floats:
        """The probability of each rule for an unordered column, given the known levels' values."""
        rules, z, known = self.kriging.rules, self.kriging.z[self.kriging.known], len(compared)
        if len(rules) == 1:
            return np.ones(1)
        design, variances = np.column_stack([np.ones(known), z]), (RULES[n].features for n in rules)
        priors = (np.append(0, np.full(z.shape[1], 1 / (v or _NONE))) for v in variances)
        values = (compared * np.sqrt(self.shares.mean(axis=0))[:, None]).reshape(known, -1)
        found = _probabilities((Posterior(design, np.ones(known), p) for p in priors), values)
        found[1:] *= found[1:].sum() > _USEFUL
        return np.asarray(found / found.sum())

    def _stacked(self, errors: Floats, start: Floats) -> Floats:
        """Weights that some rules' `errors` (rules × levels × cells × r) move from a `start`."""
        counts = self.importance > 0
        weighted = (errors * np.sqrt(self.shares)[..., None]).swapaxes(0, 1)
        flat = weighted.reshape(len(counts), len(errors), -1)[counts]
        return stack_weights(flat @ flat.mT, self.importance[counts], start)

    def _features(self, cells: Indices) -> Floats:
        return feature_loadings(self._tables, self.encoder.groups, cells)

    @cached_property
    def _design(self) -> sparse.csr_array:
        parts = [np.ones((len(self.cells), 1)), indicators(self.cells, self.encoder.shape)]
        return sparse.hstack([*parts, self._features(self.cells)], "csr")

    def _ridge(self, variance: float, seen: Mask) -> Posterior:
        """Of a mean, the levels' effects and the features' effects, from the `seen` cells."""
        prior = np.full(self._design.shape[1], 1 / variance)
        prior[0], prior[1 : 1 + sum(self.encoder.shape)] = 0.0, 1.0
        return Posterior(self._design, 2 * cell_weights(self.rows) * seen, prior)

    def _effects(self, values: Floats, seen: Mask) -> Floats:
        """The features' effects on `values` in the `seen` cells, by each ridge: 2 × f × r."""
        first = 1 + sum(self.encoder.shape)
        return np.stack([self._ridge(variance, seen).mean(values)[first:] for variance in _RIDGES])

    def _explained(self, contrasts: Floats, observed: Floats) -> Floats:
        """What each ridge, fitted without a tested level, takes off the errors in its cells."""
        kriging, level = self.kriging, self.cells[:, self.mode]
        z = self._features(self._compared.reshape(-1, self.cells.shape[1]))
        differences = np.tensordot(contrasts, z.reshape(*self._compared.shape[:2], -1), 1)
        explained = np.zeros((len(_RIDGES), *differences.shape[:2], observed.shape[1]))
        tested = kriging.known[kriging.tested]
        for part in (
            np.arange(k, len(tested), _MOST_REFITS) for k in range(min(len(tested), _MOST_REFITS))
        ):
            seen = ~np.isin(level, tested[part])
            if kriging.is_ordered:
                seen = kriging.position[level] < kriging.position[tested[part]].min()
            explained[:, part] = np.matmul(
                differences[part], self._effects(observed, seen)[:, None]
            )
        return explained


def _probabilities(fits: Iterable[Posterior], values: Floats) -> Floats:
    """Each model's probability by its restricted likelihood. The first is without features.

    The columns of `values` share an unknown scale. As they go together, they count as one.
    """
    logs = []
    for fit in fits:
        effects = fit.mean(values)
        squares = fit.precision @ np.square(values - fit.design @ effects).sum(axis=1)
        squares += np.vdot(effects, fit.prior @ effects)
        volume = np.linalg.slogdet(fit.covariance)[1] + np.log(np.diagonal(fit.prior)[1:]).sum()
        logs.append((volume - (len(values) - 1) * np.log(max(squares, 1e-300))) / 2)
    prior = np.append(1 - _USEFUL, np.full(len(logs) - 1, _USEFUL / (len(logs) - 1)))
    return np.asarray(special.softmax(logs + np.log(prior)))
