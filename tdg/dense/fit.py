"""Every feature has a slope in every cell, under a covariance over the cells that is learned.

Rows i and j, of subjects s and t in cells g and h, covary as

    d_g d_h (K_ij A_gh + K*_ij A*_gh + [s = t] B_gh) + [i = j] σ²_g / w_i

K is the kernel of all features, and K* that of the few whose effects stand out. B is what no
feature explains of a subject. A, A* and B are sums of the cohort's covariances.
"""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from tdg.algebra.arrays import Floats, Indices, Mask, Sparse
from tdg.covariances.base import COMMON, Covariance, joint_root
from tdg.dense.effects import FeatureEffect, RandomEffect, SubjectEffect
from tdg.dense.evidence import standouts
from tdg.dense.features import Narrow
from tdg.dense.rows import RowReader, Rows
from tdg.dense.solver import Learner, RowModel
from tdg.mixed.posterior import Posterior
from tdg.mixed.variances import moderated

_RANK, _CELLS_PER_RANK = 2, 2
# Before F is started, after that, and after each search. Sixty gain under 1% on real trials.
_ROUNDS, _FEW_ROUNDS = (4, 12, 5), (3, 6, 3)
_MOST_SEARCHES = 3  # for large effects
_MOST_LARGE = 100
_MANY_FEATURES = 100  # so many can show that a variance is zero, and need little of a prior
_WORTH_ADDING = 0.34  # new large effects for each so far; fewer would change next to nothing
_ROWS_PER_SLOPE = 5  # with fewer, a row can be well predicted while single slopes are not
_FEATURES, _SUBJECTS, _LARGE, _NOISE = 0.4, 0.1, 0.2, 0.5  # shares of the variance to start from
_SAMPLE_UNITS, _SAMPLE_ROWS = 1_000, 20_000  # to learn from; a heritability is then known to 0.1
_PROBES, _FEW_PROBES = 8, 4  # m of them add 1 / m to the sampling variance of a variance
_MANY_SLOPES = 1 << 16  # cells times units, from which probes are most of the work
_COSTLY = 1 << 18  # cells times units, from which rounds are few and folds' samples halved
_TOLERANCE, _SINGLE_TOLERANCE = 1e-9, (1e-3, 1e-2)  # of the last solve; the last is for folds
_MOST_OWN = 1 << 25  # slopes of the observed cells' own: a quarter of a gigabyte in a stored run


@dataclass(frozen=True)
class DenseFit:
    """Standardised `slopes` (G × p) for every observed cell, of which the fit may have seen some.

    Any other cell gets the `effects` (m × p) of `dense_covariances`. The features `large` stand
    out. For a new row in each cell, `noise` is the variance that no slope could explain, and
    `error` that from the slopes' errors. `slope_variance` is the mean posterior one of a slope.

    The features' joint effect covaries between cells as `root` root' + diag(`own`), with G × r and
    G numbers. `components` are the other sources of a row's variance, with their mean variances.
    """

    slopes: Floats
    effects: Floats
    large: Indices
    noise: Floats
    error: Floats
    slope_variance: float
    components: dict[str, float]
    root: Floats
    own: Floats
    converged: bool
    has_own: bool

    def without_slopes(self) -> "DenseFit":
        """All that a fold needs once its rows are scored."""
        return replace(self, slopes=np.empty((0, 0)), effects=np.empty((0, 0)))

    def in_cells(self, seen: Mask) -> "DenseFit":
        """With `noise` and `error` for some of the cells alone."""
        return replace(self, noise=self.noise[seen], error=self.error[seen])


def dense_covariances(covariances: Sequence[Covariance], cells: Indices) -> list[Covariance]:
    """The common one, and those that differ from the own effects of the observed `cells`."""
    roots = (covariance.root(cells) for covariance in covariances)
    is_shared = (np.bincount(root.indices).max(initial=0) > 1 for root in roots)
    return [COMMON, *(c for c, shared in zip(covariances, is_shared, strict=True) if shared)]


def fit_dense(
    reader: RowReader,
    cells: Indices,
    covariances: Sequence[Covariance],
    cell_rank: Indices,
    *,
    roughly: bool = False,
) -> DenseFit:
    """The variances are learned on a bounded sample, and the slopes from all rows.

    `cell_rank` orders the cells by their content, so that level names do not sway the probes. A
    fold is fitted `roughly`: with fewer probes, sooner in single precision, and with fewer searches
    for large effects, which use only the sample.
    """
    fit = _Fit(reader, cells, dense_covariances(covariances, cells), cell_rank, roughly)
    rounds = _FEW_ROUNDS if fit.is_costly else _ROUNDS
    fit.learner.run(rounds[0])
    rank = min(_RANK, int(fit.active.sum()) // _CELLS_PER_RANK)
    fit.background.start_low_rank(fit.learner.gradient().solved, rank)
    fit.learner.run(rounds[1])
    in_sample = roughly and len(fit.sample) < len(fit.rows)
    rows = fit.sample if in_sample else fit.rows
    gradient, converged = fit.gradient(rows)
    for _ in range(_MOST_SEARCHES - roughly):
        found = standouts(gradient, fit.spread(), reader, rows)
        found = found[~np.isin(found, fit.large)][: _MOST_LARGE - len(fit.large)]
        if len(found) <= _WORTH_ADDING * len(fit.large):
            break
        fit.add_large(found, None if in_sample else gradient)
        fit.learner.run(rounds[2])
        gradient, converged = fit.gradient(rows)
    if in_sample:
        gradient, converged = fit.gradient(fit.rows)
    return fit.result(gradient, converged)


class _Fit:
    """The model of the `sample`, whose variances are those of the model of all `rows` too."""

    def __init__(
        self,
        reader: RowReader,
        cells: Indices,
        covariances: list[Covariance],
        cell_rank: Indices,
        roughly: bool,
    ) -> None:
        design, scaling = reader.design, reader.scaling
        self.reader, self.cells, self.covariances = reader, cells, covariances
        self.roots: list[Sparse] = [covariance.root(cells) for covariance in covariances]
        stored = np.bincount(reader.rows.cell, minlength=len(cells))
        # Weights that count rows add evidence. Any others only say how precise each row is.
        self.active, count = stored > 0, np.maximum(design.size, stored)
        per_row = count / np.maximum(design.weight, 1e-300)
        self.rows = replace(reader.rows, weight=reader.rows.weight * per_row[reader.rows.cell])
        self.roughly = roughly
        self.is_costly = len(cells) * min(self.rows.unit.max(), _SAMPLE_UNITS) > _COSTLY
        units = _SAMPLE_UNITS // (2 if roughly and self.is_costly else 1)
        self.sample = sample = reader.sample(self.rows, units, _SAMPLE_ROWS)
        features, lengths = reader.in_memory(sample, roughly=roughly)
        self.is_single = features.precision is np.float32
        self.all_features = (
            features if len(sample) == len(self.rows) else reader.cheapest(self.rows)
        )
        share = np.bincount(sample.cell, minlength=len(cells)) / np.maximum(stored, 1)
        # That of a real row, of which a condensed design's few rows stand for many.
        total = share @ count if design.condensed else sample.weight.sum()
        self.length = float(lengths @ sample.weight / total) or 1.0

        if design.dispersion:
            scale, noise = np.ones(len(cells)), design.dispersion * per_row
        else:
            squares = design.squares[:, -1] * per_row / scaling.scale[-1] ** 2
            variance = cell_variances(squares, count - scaling.intercept, self.active)
            scale, noise = np.sqrt(variance), _NOISE * variance
        self.background = FeatureEffect(features, self.roots, _FEATURES / self.length)
        if design.features >= _MANY_FEATURES:
            self.background.prior_df = SubjectEffect.prior_df
        self.subjects = _subject_effect(sample, self.roots)
        self.large, self.large_effect = np.empty(0, int), None
        centred = scaling.intercept and not design.condensed
        self.model = RowModel(sample.cell, sample.weight, centred, self.effects, scale, noise)

        slopes = len(cells) * len(np.unique(sample.unit))
        signs = np.empty(
            (len(sample), _FEW_PROBES if roughly or slopes > _MANY_SLOPES else _PROBES)
        )
        y = np.abs(sample.y) if design.condensed else sample.y  # a stand-in's sign is arbitrary
        order = np.lexsort((lengths.round(6), y.round(6), cell_rank[sample.cell]))
        signs[order] = np.random.default_rng(0).choice([-1.0, 1.0], signs.shape)
        signs *= np.where(sample.y < 0, -1.0, 1.0)[:, None] if design.condensed else 1.0
        count = share * (count - design.condensed)
        self.learner = Learner(self.model, sample.y, signs, count, is_known=bool(design.dispersion))

    large_effect: FeatureEffect | None
    solution: Floats | None = None  # the last for all rows, from which the next solve starts
    without_large: tuple[Floats, ...] = ()  # `_slopes`, before any feature stood out

    @property
    def effects(self) -> list[RandomEffect]:
        return [e for e in (self.background, self.subjects, self.large_effect) if e is not None]

    def add_large(self, columns: Indices, gradient: Floats | None) -> None:
        """The `gradient` of all rows, if there is one, gives the slopes to average with."""
        if gradient is not None and not self.without_large:
            self.without_large = self._slopes(self.background, gradient)
        self.large = np.append(self.large, columns)
        self.large_effect = FeatureEffect(self._large_features(self.sample), self.roots, _LARGE)
        self.model.effects = self.effects

    def _large_features(self, rows: Rows) -> Narrow:
        x = self.reader.columns(rows, self.large) * self._large_factor
        return Narrow(x, rows.cell, len(self.cells))

    @property
    def _large_factor(self) -> Floats:
        """With the standardised features so scaled, their squares add up to about one."""
        reader = self.reader
        squares = reader.design.squares[self.active][:, self.large].sum(axis=0)
        deviation = np.sqrt(squares / reader.design.weight[self.active].sum())
        return np.asarray(reader.scaling.scale[self.large] / deviation / np.sqrt(len(self.large)))

    def gradient(self, rows: Rows) -> tuple[Floats, bool]:
        """d_g X_g'V⁻¹y for the sample or all rows (G × p), and whether the solver converged."""
        model, start = self.model, None
        if len(rows) == len(self.sample):
            start = self.learner.solution[:, :1]
        else:
            effects = [copy(effect) for effect in self.effects]
            for effect, original in zip(effects, self.effects, strict=True):
                if isinstance(effect, SubjectEffect):
                    effect.use_rows(rows.subject, rows.cell)
                elif isinstance(effect, FeatureEffect):
                    is_large = original is self.large_effect
                    effect.features = self._large_features(rows) if is_large else self.all_features
            model = replace(model, cell=rows.cell, weight=rows.weight, effects=effects)
            start = self.solution
        tolerance = _SINGLE_TOLERANCE[self.roughly] if self.is_single else _TOLERANCE
        solution, converged = model.solve(model.whitened(rows.y), start, tolerance)
        self.solution = solution if len(rows) == len(self.rows) else None
        return self.reader.by_passes(rows).sums(model.gain * solution)[:, 0], converged

    def spread(self) -> Floats:
        """What the variance of the `gradient` is about proportional to."""
        design, model = self.reader.design, self.model
        precision = self.active * model.scale**2 / model.noise
        return np.asarray(design.squares[:, :-1] * self.reader.factor**2 * precision[:, None])

    def result(self, gradient: Floats, converged: bool) -> DenseFit:
        reader, model, background = self.reader, self.model, self.background
        share = 1 / np.sqrt(max(reader.scaling.usable.sum(), 1))  # a feature's, in the kernel
        slopes, effects = (share * part for part in self._slopes(background, gradient))
        if self.large_effect:
            factor, trust = self._large_factor, self._trust(self.large_effect)
            more = self._slopes(self.large_effect, gradient[:, self.large] / share * factor)
            slopes[:, self.large] += more[0] * factor
            effects[:, self.large] += more[1] * factor
            for ours, plain in zip((slopes, effects), self.without_large, strict=False):
                ours += (1 - trust) * (share * plain - ours)
        has_own = slopes.size <= _MOST_OWN
        by_levels = ~self.active if has_own else np.ones(len(slopes), bool)
        slopes[by_levels] = joint_root(self.covariances, self.cells[by_levels]) @ effects

        counted, squared = self.learner.count > 0, model.scale**2
        noise = model.noise + (
            squared * self.subjects.by_component().sum(0) if self.subjects else 0
        )
        # A row that is left out has the variance 1 / V⁻¹_ii, and V⁻¹_ii is about df / (n σ²).
        free = np.maximum(self.learner.count - model.centred, 0).sum()
        inflation = max(free / max(self.learner.residual_df()[counted].sum(), 1.0), 1.0)
        prior = squared * background.by_component().sum(axis=0)
        learned = min(free * (1 - 1 / inflation) / max(slopes.shape[1], 1), 1.0)
        root, own = self._between_cells()
        error = np.minimum(model.noise * (inflation - 1), prior * self.length + noise)
        unknown = prior[counted].mean() * (1 - learned / 2)
        if free > _ROWS_PER_SLOPE * slopes.shape[1]:  # σ² df / n, as in least squares
            unknown = min(unknown, model.noise[counted].mean() * self._slopes_df() / free)
        return DenseFit(
            slopes=slopes,
            effects=effects,
            large=np.sort(self.large),
            noise=noise,
            error=error,
            slope_variance=float(unknown * share**2),
            components=self._components(),
            root=root,
            own=own,
            converged=converged,
            has_own=has_own,
        )

    def _slopes_df(self) -> float:
        """The degrees of freedom that the features' effects take, without the subjects'."""
        gradient = self.learner.gradient()
        solved, probes = gradient.solved[:, 1:], gradient.probes[:, 1:]
        fitted = sum(e.product(solved) for e in self.effects if isinstance(e, FeatureEffect))
        return max(float((probes * fitted).sum(axis=0).mean()), 1.0)

    def _trust(self, large_effect: FeatureEffect) -> float:
        """The weight of the model with large effects, in an average with the one without.

        Features that were chosen for their size look larger than they are. So the weight is one
        half, and rises to one as they come to explain as much as all other features together.
        """
        large, rest = (
            effect.by_component().sum(axis=0)[self.active].mean()
            for effect in (large_effect, self.background)
        )
        return float(min(0.5 + large / (large + rest * self.length), 1.0))

    def _slopes(self, effect: FeatureEffect, gradient: Floats) -> tuple[Floats, Floats]:
        """The observed cells' slopes, and the covariances' effects that reach any other cell.

        A cell's scale, and its loadings on the factors, are predicted there from its levels.
        """
        scale, active = self.model.scale, self.active
        slopes = effect.slopes(gradient[:, None])[:, 0] * scale[:, None].astype(gradient.dtype)
        root = sparse.csr_array(effect.shared_root())
        factors, columns = root.T.astype(gradient.dtype) @ gradient, sum(effect.widths)
        design = joint_root(self.covariances, self.cells)[active]
        prior = np.append(0.0, np.ones(columns - 1))  # a level's effect is shrunk by one cell
        of_all = [0, *range(columns, root.shape[1])]
        loadings = root[active][:, of_all].toarray() * scale[active, None]
        effects = Posterior(design, np.ones(active.sum()), prior).mean(loadings) @ factors[of_all]
        uses = design * design
        mean_scale = uses.T @ scale[active] / np.maximum(uses.sum(axis=0), 1e-300)
        deviations = np.repeat(np.sqrt(effect.variances[:-1]), effect.widths)
        effects[1:] += (mean_scale * deviations)[1:, None] * factors[1:columns]
        return slopes, effects

    def _between_cells(self) -> tuple[Floats, Floats]:
        """`DenseFit.root` and `own`, for the features as they vary within cells."""
        design, scale = self.reader.design, self.model.scale
        within = self.active @ design.squares[:, :-1] @ self.reader.factor**2
        parts = [(self.background, within / design.weight[self.active].sum())]
        parts += [(self.large_effect, 1.0)] if self.large_effect else []
        roots = [sparse.csr_array(e.shared_root()).toarray() * np.sqrt(v) for e, v in parts]
        own = sum(effect.variances[-1] * length for effect, length in parts)
        return np.hstack(roots) * scale[:, None], own * scale**2

    def _components(self) -> dict[str, float]:
        each = {"noise": self.model.noise}
        if self.subjects:
            each = {"subject": self.subjects.by_component().sum(0) * self.model.scale**2} | each
        return {k: float(np.average(v, weights=self.learner.count)) for k, v in each.items()}


def cell_variances(squares: Floats, df: Floats, active: Mask) -> Floats:
    """Each cell's variance of y, moderated. A cell that the fit does not see gets their mean."""
    found = moderated(squares[active], np.maximum(df[active], 1e-3))
    variance = np.full(len(active), found.mean())
    variance[active] = found
    return variance


def _subject_effect(rows: Rows, roots: list[Sparse]) -> SubjectEffect | None:
    """If subjects recur. A subject has an effect of its own in a cell only if it recurs there."""
    if rows.subject.min() < 0 or len(np.unique(rows.subject)) == len(rows):
        return None
    cells = roots[0].shape[0]
    if len(np.unique(rows.subject * np.int64(cells) + rows.cell)) < len(rows):
        roots = [*roots, sparse.eye_array(cells, format="csr")]
    return SubjectEffect(rows.subject, rows.cell, roots, _SUBJECTS)
