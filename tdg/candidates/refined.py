"""`refined`: the penalised Tucker likelihood, averaged over the ranks that predict well."""

from dataclasses import replace

import numpy as np

from tdg.algebra.arrays import Indices
from tdg.candidates.base import Candidate, Training, Variances
from tdg.model.coefficients import Coefficients, Shared, blend
from tdg.model.parts import Part, variance_parts
from tdg.model.uncertainty import Correlation
from tdg.tucker.error import disagreement, pulled_share, tucker_draws, tucker_variance
from tdg.tucker.likelihood import Likelihood, State
from tdg.tucker.search import search_ranks


class Refined(Candidate):
    name = "refined"

    def __init__(self, training: Training) -> None:
        super().__init__(training)
        self.likelihood = Likelihood(training.data, training.random_slopes)
        (estimates, tucker), scale = training.completion(), self.likelihood.scale
        transform = training.data.transform[-len(tucker.basis) :]  # the intercept's row if any
        basis = np.linalg.lstsq(transform, tucker.basis)[0] / scale[:, None]
        start = State(replace(tucker, basis=basis), estimates.origin / scale[0])
        own = training.random_slopes.own / scale
        self.states, self.shares = search_ranks(
            self.likelihood, start, own, training.ranks, training.is_final
        )

    @property
    def ranks(self) -> tuple[int, ...]:
        return self.states[0].tucker.ranks

    def coefficients(self) -> Coefficients:
        return blend([self._coefficients(state) for state in self.states], *[self.shares] * 3)

    def _coefficients(self, state: State) -> Coefficients:
        training, likelihood, scale = self.training, self.likelihood, self.likelihood.scale
        constant = training.constant(training.centre + state.origin * scale[0], Shared.UNSELECTED)
        tucker = replace(state.tucker, basis=training.vectors(state.tucker.basis.T * scale).T)
        own = likelihood.own(state, likelihood.own_variance(state), state.misfit.at_mean)
        return replace(constant, tuckers=(tucker,), own=training.vectors(own * scale))

    def variances(self, cells: Indices) -> Variances:
        """The Laplace variance of the weightiest fit, plus the variance between the fits.

        That takes the additive fit, to which cells are pulled, for certain. So its error is added.
        """
        likelihood, state, data = self.likelihood, self.states[0], self.training.data
        between = disagreement(likelihood, self.states, self.shares, cells)
        first, others = (tucker_variance(likelihood, state, cells) + between).T
        each = others / max(len(data.parts) - 1, 1)
        completion = variance_parts(intercept=each, slopes=each)
        completion[:, data.parts[0]] = first
        pull, additive = (
            pulled_share(likelihood, state),
            self.training.random_slopes.variance(cells),
        )
        completion = np.square(pull * np.sqrt(additive) + np.sqrt((1 - pull) * completion))
        at_mean, slopes = state.noise * np.array(state.misfit)
        own = state.noise * likelihood.own_variance(state) * likelihood.scale**2 @ data.mean_by_part
        own[Part.INTERCEPT] = at_mean
        return Variances(completion, variance_parts(intercept=at_mean, slopes=slopes), own)

    def error_draws(self, cells: Indices, draws: int, rng: np.random.Generator) -> Correlation:
        first, others = tucker_draws(self.likelihood, self.states[0], cells, draws, rng)
        first_part = self.training.data.parts[0]
        others = others if len(self.training.data.parts) > 1 else first
        return Correlation(*(first if part == first_part else others for part in Part))
