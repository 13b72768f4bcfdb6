"""Stage 7: fit each candidate method, once on all cells and once without each fold's."""

from dataclasses import dataclass, replace

import numpy as np

from tdg.algebra.arrays import Array, matvec
from tdg.algebra.tensor import Tucker, every_cell
from tdg.completion import algorithms as completion
from tdg.model.coefficients import Coefficients, blend
from tdg.regression.random_slopes import Additive, fit_additive
from tdg.regression.tucker_error import disagreement, tucker_variance
from tdg.regression.tucker_likelihood import Likelihood, State
from tdg.regression.tucker_search import fit_refined
from tdg.regression.whitening import Whitened, whiten
from tdg.settings import Settings, reads
from tdg.stages.ols import Statistics, evidence_for
from tdg.stages.spectral import Spectral


@dataclass(frozen=True)
class Candidate:
    """One method's fit, and its variance in one whitened coordinate of each of the three kinds.

    `variance` (cells × 3) is that of completion. `misfit` (3) is that of a cell about its
    completion, as its rows would show it, and `own` (3) the prior one of its own effect.
    """

    coefficients: Coefficients
    variance: Array
    misfit: Array
    own: Array


@dataclass(frozen=True)
class FullFit:
    """The candidates fitted on all cells, with variances for every cell, and each cell's noise."""

    candidates: dict[str, Candidate]
    whitened: Whitened
    noise: Array


@dataclass(frozen=True)
class HeldOut:
    """How m candidates did on H `cells` (indices of observed cells) that they had not seen.

    `bias` (H × m) holds their mean residuals and `within` (H × m × m) the covariance of their
    residuals. `expected` (H × m × 3) is the squared error of each kind that each had foreseen.
    """

    methods: tuple[str, ...]
    cells: Array
    bias: Array
    within: Array
    expected: Array


@reads("method", "ranks")
def refine(
    settings: Settings, statistics: Statistics, spectral: Spectral, fold: int
) -> FullFit | HeldOut | None:
    """Fold 0 sees every cell. Any other is fitted without its cells, and scored on them."""
    method, ranks = settings.method, settings.ranks
    if fold >= len(statistics.pooled):
        return None
    held = np.flatnonzero(statistics.screened.fold == fold)
    cells = statistics.cells[held] if fold else every_cell(statistics.encoder.shape)
    data = whiten(statistics.cell_data(fold, less_rest=True))
    additive = fit_additive(data)
    support, shared = statistics.support(fold), statistics.pooled[fold].directions
    effects, own = (
        np.zeros((rows, len(support) + 3)) for rows in (sum(data.shape), len(data.cells))
    )
    blank = Coefficients(data.shape, support, shared, effects, (), data.cells, own)
    fit = _Fit(statistics, fold, blank, data, additive, cells)
    candidates = {"pooled": fit.pooled(), "additive": fit.crossed()}
    if method in ("auto", "refined", "spectral"):
        evidence = evidence_for(statistics, fold) if fold else statistics.evidence
        tucker = completion.spectral(evidence, ranks) if fold else spectral.tucker
        if method == "spectral":
            candidates[method] = fit.spectral(tucker, evidence.origin)
        else:
            candidates["refined"] = fit.refined(tucker, evidence.origin, ranks)
    if fold:
        return _scored(statistics, fold, held, candidates, data)
    return FullFit(candidates, data, additive.noise)


@dataclass(frozen=True)
class _Fit:
    """Turns each method's own form into a `Candidate` with variances for `cells`."""

    statistics: Statistics
    fold: int
    blank: Coefficients
    data: Whitened
    additive: Additive
    cells: Array

    def _vectors(self, whitened: Array) -> Array:
        return np.pad(whitened @ self.data.transform.T, ((0, 0), (0, 2)))

    def _with_constant(self, effects: Array, origin: float, rest: float) -> Array:
        """Add what every cell has to the levels of the first group column."""
        effects = effects.copy()
        effects[: self.data.shape[0], 0] += origin + self.statistics.centre(self.fold)
        effects[: self.data.shape[0], -1] = rest
        return effects

    def _sampling_variance(self, cells_worth: Array) -> Array:
        noise = np.average(self.additive.noise, weights=self.data.size)
        return np.broadcast_to(noise / cells_worth, (len(self.cells), 3)).copy()

    def pooled(self) -> Candidate:
        effects = self.blank.effects.copy()
        effects[:, 0] = self.statistics.pooled[self.fold].effects
        effects[: self.data.shape[0], -2] = 1.0
        variance = self._sampling_variance(self.data.size.sum())
        if self.statistics.intercept:
            variance[:, 0] = self.additive.variance(self.cells)[:, 0]
        return Candidate(replace(self.blank, effects=effects), variance, *np.zeros((2, 3)))

    def crossed(self) -> Candidate:
        effects = self._vectors(self.additive.effects)
        effects[: self.data.shape[0]] += effects[-1]
        effects, own = self._with_constant(effects[:-1], 0.0, 1.0), self._vectors(self.additive.own)
        coefficients = replace(self.blank, effects=effects, own=own)
        own = self.additive.variances[-1]
        return Candidate(coefficients, self.additive.variance(self.cells), own, own)

    def spectral(self, tucker: Tucker, origin: float) -> Candidate:
        basis = np.pad(tucker.basis, ((int(not self.statistics.intercept), 2), (0, 0)))
        effects = self._with_constant(self.blank.effects, origin, 0.0)
        coefficients = replace(self.blank, effects=effects, tuckers=(replace(tucker, basis=basis),))
        return Candidate(
            coefficients, self._sampling_variance(self.data.size.sum()), *np.zeros((2, 3))
        )

    def refined(self, tucker: Tucker, origin: float, ranks: tuple[int, ...] | None) -> Candidate:
        likelihood = Likelihood(self.data, self.additive)
        scale = likelihood.scale
        transform = self.data.transform[int(not self.statistics.intercept) :]
        basis = np.linalg.lstsq(transform, tucker.basis)[0] / scale[:, None]
        start = State(replace(tucker, basis=basis), origin / scale[0])
        states, shares = fit_refined(
            likelihood, start, self.additive.own / scale, ranks, not self.fold
        )
        spreads = [likelihood.own_variance(state) for state in states]
        parts = [
            replace(
                self.blank,
                effects=self._with_constant(self.blank.effects, state.origin * scale[0], 1.0),
                tuckers=(
                    replace(state.tucker, basis=self._vectors(state.tucker.basis.T * scale).T),
                ),
                own=self._vectors(likelihood.own(state, spread, state.misfit[0]) * scale),
            )
            for state, spread in zip(states, spreads, strict=True)
        ]
        coefficients, state, slopes = blend(parts, shares, shares), states[0], spreads[0]
        between = disagreement(likelihood, states, shares, self.cells)
        first, others = (tucker_variance(likelihood, state, self.cells) + between).T
        variance = np.repeat(others[:, None] / max(len(scale) - 1, 1), 3, axis=1)
        variance[:, self.data.kinds[0]] = first
        misfit = state.noise * np.repeat(state.misfit, [1, 2])
        own = np.append(misfit[0], (state.noise * slopes * scale**2 @ self.data.mean_by_kind)[1:])
        return Candidate(coefficients, variance, misfit, own)


def _scored(
    statistics: Statistics, fold: int, held: Array, candidates: dict[str, Candidate], data: Whitened
) -> HeldOut:
    at, sums = statistics.positions(fold), statistics.sums
    vectors = np.stack([c.coefficients.at(statistics.cells[held]) for c in candidates.values()], 1)
    contrasts = np.concatenate([-vectors[:, :, 1:], np.ones_like(vectors[:, :, :1])], axis=2)
    bias = matvec(contrasts, sums.mean[np.ix_(held, at)]) - vectors[:, :, 0]
    within = contrasts @ sums.gram[np.ix_(held, at, at)] @ contrasts.mT
    expected = np.stack([(c.variance + c.misfit) * data.exposure for c in candidates.values()], 1)
    return HeldOut(tuple(candidates), held, bias, within / sums.size[held, None, None], expected)
