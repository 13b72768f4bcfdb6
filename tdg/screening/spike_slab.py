"""Which features are real: a spike-and-slab prior whose slab is shared structure across cells.

A feature's slopes are all zero with probability 1 − π, and otherwise drawn from the `Slab`. A pass
over the rows ranks all features, and expectation propagation on a working set of the likeliest
gives their posterior while the slab, π and the cells' noise are learned.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from tdg.algebra.arrays import Floats, Indices, outer
from tdg.design.gram_columns import GramColumns
from tdg.mixed.variances import moderated
from tdg.model.inclusion import Inclusion
from tdg.screening import proxies
from tdg.screening.cavity import Cavity, CellRegressions, Conditional, Sites
from tdg.screening.group_lasso import Problem
from tdg.screening.slab import Posterior, Slab
from tdg.system import limits

_MOST_PASSES, _STEPS = 5, 6  # passes over the rows, and steps on the working set after each
_MOST_SWAPS = 2  # rounds in which features give way to a better proxy
_WARM_UP = 3  # steps without structure, which find the features to learn it from
_WORKING_SET = 150  # features, or twice the real ones if that is more
_NEGLIGIBLE = 2e-3  # a probability at which a feature moves no other's posterior
_DAMPING = 0.6  # of the sites' parallel updates, which would otherwise oscillate
_FIRST_REAL = 20  # features presumed at the start, with half the response's variance among them
_SETTLED = 0.1  # change in any probability over a pass
_COST = 2.0  # log evidence for each degree of freedom of the factors; pure noise gains up to 1.4
# The least noise of a working response, as a share of its family's. With less, false features
# explain a small table's noise away, and admit more of their kind.
_UNEXPLAINED = 0.9
_LEAST_NOISE = 1e-8  # share of the response's variance, for data without noise


@dataclass(frozen=True)
class SparseFit:
    """The posterior on the `columns` that are more likely real than not, in standardised units.

    A cell's mean slopes are `weights` (s × r) times the `slab`'s loadings, plus `own` (G × s) if it
    has rows. z_g' `spread` z_g is the sum of their variances about that, and `noise` (G) is σ²_g.
    """

    inclusion: Inclusion
    columns: Indices
    slab: Slab
    weights: Floats
    own: Floats
    spread: Floats
    noise: Floats


def fit_spike_slab(
    problem: Problem,
    cells: Indices,
    shape: tuple[int, ...],
    start: Indices,
    gram: GramColumns | None = None,
) -> SparseFit | None:
    """Start from the features `start`. None if the active `cells` have no variation to explain.

    Fits to the same design may share a `gram`.
    """
    gram = gram or GramColumns(problem.design, problem.active[None])
    rows = np.maximum(problem.design.size - problem.scaling.intercept, 0)[problem.active]
    if rows.sum() < 1 or not problem.squares(slice(-1, None)).any():
        return None
    search = _Search(problem, cells, rows, start)
    if not search.run(shape, gram):
        search = _Search(problem, cells, rows, start)
        search.run(None, gram)
    return search.result()


class _Search:
    """`columns` is the working set, with its `sites`. `real` (p) holds every probability."""

    def __init__(self, problem: Problem, cells: Indices, rows: Floats, start: Indices) -> None:
        design, active = problem.design, problem.active
        self.problem, self.cells, self.rows = problem, cells, rows
        self.per_row = (design.size / design.weight)[active, None]
        squares = problem.squares(slice(None))[active] * self.per_row
        self.squares = squares[:, :-1] / problem.scaling.scale[:-1] ** 2
        self.varies = problem.scaling.usable & self.squares.any(axis=0)
        self.unit = squares[:, -1].sum() / rows.sum()
        self.x_variance = max(self.squares.sum() / rows.sum() / max(self.varies.sum(), 1), 1e-300)
        self.noise = self._moderated(squares[:, -1], rows)
        presumed = max(min(_FIRST_REAL, self.varies.sum() / 2), len(start), 1)
        self.slab = Slab.unstructured(self.unit / self.x_variance / 2 / presumed)
        self.prior = min(presumed / max(self.varies.sum(), 1), 0.5)
        self.real = np.isin(np.arange(design.features), start).astype(float)
        self.columns, self.sites = start[:0], Sites(*np.zeros((2, len(cells), 0)))
        self.room = limits.gram_columns(len(active))
        self._work_on(self._admitted(start[: self.room]), presence=1.0)

    def _moderated(self, squares: Floats, df: Floats) -> Floats:
        shares = moderated(squares / self.unit, np.maximum(df, 1e-3))
        of_family = _UNEXPLAINED * bool(self.problem.design.dispersion) * self.per_row[:, 0]
        return np.asarray(np.maximum(self.unit * np.maximum(shares, _LEAST_NOISE), of_family))

    def _work_on(self, columns: Indices, presence: float) -> None:
        """Make `columns` the working set. Newcomers get this share of the slab's variance."""
        outside, is_old = (
            ~np.isin(np.arange(len(self.real)), columns),
            np.isin(columns, self.columns),
        )
        self.real[outside] = np.minimum(self.real[outside], _NEGLIGIBLE)
        mean, old = np.zeros((len(self.cells), len(columns))), self._sites_of(columns[is_old])
        variance = mean + presence * self.slab.variance(self.cells)[:, None]
        mean[:, is_old], variance[:, is_old] = old.mean, old.variance
        self.columns, self.sites = columns, Sites(mean, variance)
        self.regressions = CellRegressions(self.problem, columns)

    def _admitted(self, ranked: Indices) -> Indices:
        """`ranked`, but of correlated newcomers only the first.

        Updated side by side, each would claim their common effect. The others can join after a
        later pass, if they still have something to add.
        """
        joins = np.isin(ranked, self.columns)
        if not joins.all():
            joins[~joins] = proxies.leaders(self.problem, ranked[~joins])
        return ranked[joins]

    def _sites_of(self, columns: Indices) -> Sites:
        place = {column: i for i, column in enumerate(self.columns)}
        at = [place[column] for column in columns]
        return Sites(self.sites.mean[:, at], self.sites.variance[:, at])

    def _conditional(self) -> tuple[Conditional, Floats]:
        """The regressions under the present sites, and each cell's residual df."""
        found = self.regressions.given(self.sites, self.noise)
        return found, np.maximum(self.rows - (1 - found.unlearned).sum(axis=1), 0)

    def run(self, shape: tuple[int, ...] | None, gram: GramColumns) -> bool:
        """Alternate passes and steps; false if the factors for `shape` turn out to fit noise."""
        for number in range(_MOST_PASSES):
            before = self.real.copy()
            self._rank_all()
            for step in range(_STEPS):
                self._step(shape if (number, step) == (0, _WARM_UP) else None)
            is_settled = number > 0 and np.abs(self.real - before).max() < _SETTLED
            # The factors get half the cost off while they are still being learned.
            if shape and number > 0 and self._gain_per_df() < _COST / 2:
                return False
            if is_settled:
                break
        if shape and self._gain_per_df() < _COST:
            return False
        self._try_proxies(gram)
        return True

    def _rank_all(self) -> None:
        """One pass: the other features' z-scores on the residuals choose the next working set."""
        found, df = self._conditional()
        self.noise = self._moderated(found.residual_squares, df)
        slopes = np.zeros((len(self.problem.active), len(self.columns)))
        slopes[self.problem.active] = found.slopes
        scores = self.problem.gradient(self.columns, slopes)[self.problem.active]
        scores *= self.per_row / self.problem.scaling.scale[:-1]
        # Each score is rescaled to the precision of a typical feature, which keeps it calibrated.
        scores /= np.sqrt(np.where(self.squares > 0, self.squares, np.inf))
        scores *= (np.sqrt(self.x_variance * self.rows) / self.noise)[:, None]
        log_bayes = self.slab.log_bayes(self.cells, self.x_variance * df / self.noise, scores)
        odds = np.where(self.varies, log_bayes + special.logit(self.prior), -np.inf)
        odds[self.columns] = special.logit(np.maximum(self.real[self.columns], 1e-300))
        self.real = special.expit(odds)
        size = min(max(_WORKING_SET, 2 * int((self.real[self.columns] > 0.5).sum())), self.room)
        ranked = np.argsort(-odds, kind="stable")[:size]
        likely = ranked[: max((self.real[ranked] > _NEGLIGIBLE).sum(), 1)]
        self._work_on(self._admitted(likely), presence=self.prior)

    def _step(self, new_shape: tuple[int, ...] | None) -> None:
        """Update the sites, the noise and the prior. With a `new_shape`, add the factors first."""
        found, df = self._conditional()
        cavity = found.cavity
        if new_shape:
            z_scores = cavity.score / np.sqrt(cavity.precision + 1e-300)
            weighted = z_scores * np.sqrt(self.real[self.columns])
            self.slab = self.slab.structured(self.cells, new_shape, weighted)
        posterior = self.slab.posterior(self.cells, cavity)
        real = special.expit(posterior.log_bayes + special.logit(self.prior))
        self.real[self.columns] = real * self.varies[self.columns]
        self.sites = self._moved_sites(cavity, posterior, real)
        self.noise = self._moderated(found.residual_squares, df)
        self.last = (self.slab, cavity, posterior)
        self.slab = self.slab.learned(self.cells, cavity, posterior, real)
        # The mean under a Beta(1, p) prior, which keeps π small unless the features insist.
        self.prior = (self.real.sum() + 1) / (2 * self.varies.sum() + 2)

    def _moved_sites(self, cavity: Cavity, posterior: Posterior, real: Floats) -> Sites:
        """Towards the sites that give each slope its posterior's mean and variance.

        A two-peaked posterior can be wider than any site would make it. The variance is capped
        then, and only the mean is matched, so every C stays positive definite.
        """
        mean = real * posterior.slopes
        variance = real * posterior.variance + real * (1 - real) * posterior.slopes**2
        prior = self.slab.variance(self.cells)[:, None]
        variance = np.maximum(variance, _LEAST_NOISE / (1 / prior + cavity.precision))
        widest = prior + posterior.slopes**2
        variance /= np.maximum(1 - variance * cavity.precision, variance / widest)
        mean = mean * (1 + variance * cavity.precision) - variance * cavity.score
        old = self.sites
        return Sites(
            old.mean + _DAMPING * (mean - old.mean),
            old.variance + _DAMPING * (variance - old.variance),
        )

    def _try_proxies(self, gram: GramColumns) -> None:
        """Put any proxy that explains the rows better in its feature's place."""
        selected = self.columns[self.real[self.columns] > 0.5]
        self.proxies = proxies.Proxies(selected, selected, selected, np.zeros(len(selected)))
        if not len(selected):
            return
        lengths = np.sqrt(np.where(self.varies, (self.squares / self.per_row).sum(axis=0), np.inf))
        found = proxies.find(self.problem, gram, selected, lengths)
        for swaps in range(_MOST_SWAPS + 1):
            cavity = proxies.in_place_of(
                self.problem, found, self._sites_of(found.held_by), self.noise
            )
            found = replace(found, evidence=self.slab.posterior(self.cells, cavity).log_bayes)
            best = found.best()
            old, new = found.held_by[best != found.held_by], best[best != found.held_by]
            if not len(old) or swaps == _MOST_SWAPS:
                break
            self.real[new] = self.real[old]
            staying = self.columns[~np.isin(self.columns, [*old, *new])]
            self.columns, self.sites = staying, self._sites_of(staying)
            self._work_on(np.append(staying, new), presence=1.0)
            for _ in range(_STEPS):
                self._step(None)
            found = replace(found, held_by=best)
        self.proxies = found

    def _gain_per_df(self) -> float:
        """The log evidence that the factors gain over a slab without them, for each of their df."""
        slab, cavity, posterior = self.last
        plain, odds = Slab.unstructured(slab.variance(self.cells).mean()), special.logit(self.prior)
        for _ in range(2 * _STEPS):
            rival = plain.posterior(self.cells, cavity)
            plain = plain.learned(self.cells, cavity, rival, special.expit(rival.log_bayes + odds))
        ours, theirs = (np.logaddexp(0, one.log_bayes + odds).sum() for one in (posterior, rival))
        return float((ours - theirs) / max(slab.df, 1.0))

    def result(self) -> SparseFit:
        slab, _, posterior = self.last
        real, unit = self.real[self.columns], self.problem.scaling.scale[-1]
        effect = np.zeros(len(self.real))
        effect[self.columns] = np.square(posterior.slopes / unit).mean(axis=0)
        doubt = float((self.real * (1 - self.real)) @ effect * self.x_variance)
        kept = np.flatnonzero(real > 0.5)[np.argsort(self.columns[real > 0.5])]
        real, mean = real[kept], posterior.mean[kept] / unit
        spread = posterior.covariance[kept] / unit**2 + outer(mean, (1 - real[:, None]) * mean)
        return SparseFit(
            inclusion=self.proxies.shared_out(self.real, effect, doubt),
            columns=self.columns[kept],
            slab=replace(slab, covariance=slab.covariance / unit**2, own=slab.own / unit**2),
            weights=real[:, None] * mean,
            own=real * (posterior.slopes - posterior.completed)[:, kept] / unit,
            spread=np.tensordot(real, spread, 1),
            noise=self.noise / unit**2,
        )
