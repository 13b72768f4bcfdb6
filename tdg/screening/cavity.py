"""What the rows say of each slope in each cell, given normal approximations to all the others.

This is the linear half of expectation propagation. A normal site stands in for the prior of slope
b_gj. Its cavity is the likelihood exp(h b − d b² / 2) that is left when the other slopes are
integrated out, so it allows for their correlation and for the doubt about them.
"""

from dataclasses import dataclass

import numpy as np

from tdg.algebra.arrays import Floats, Indices, inverse_positive, matvec
from tdg.screening.group_lasso import Problem


@dataclass(frozen=True)
class Sites:
    """N(mean, variance) for each of G × k slopes."""

    mean: Floats
    variance: Floats


@dataclass(frozen=True)
class Cavity:
    """`precision` d and `score` h, each G × k."""

    precision: Floats
    score: Floats


@dataclass(frozen=True)
class Conditional:
    """The cells' regressions under `sites`, with C = σ²I + X diag(variance) X' in each.

    `information` is x_j'C⁻¹x_j and `score` is x_j'C⁻¹(y − X mean). `unlearned` is the share of its
    site's variance that a slope keeps.
    """

    sites: Sites
    information: Floats
    score: Floats
    unlearned: Floats
    residual_squares: Floats

    @property
    def slopes(self) -> Floats:
        return self.sites.mean + self.sites.variance * self.score

    @property
    def cavity(self) -> Cavity:
        score = self.information * self.sites.mean + self.score
        return Cavity(self.information / self.unlearned, score / self.unlearned)


class CellRegressions:
    """The active cells' rows on some `columns`, as from equally weighted rows."""

    def __init__(self, problem: Problem, columns: Indices) -> None:
        design, active = problem.design, problem.active
        per_row = (design.size / design.weight)[active, None, None]
        self.by_rows = len(columns) > design.stored_rows.max()
        if self.by_rows:
            whole = problem.factors(columns)[active] * np.sqrt(per_row)
            self.x, self.y = np.ascontiguousarray(whole[:, :, :-1]), whole[:, :, -1]
        else:
            whole = problem.grams(columns)[active] * per_row
            self.gram, self.with_y = np.ascontiguousarray(whole[:, :-1, :-1]), whole[:, :-1, -1]
            self.y_squares = whole[:, -1, -1]

    def given(self, sites: Sites, noise: Floats) -> Conditional:
        """Solved over the rows or over the columns, whichever are fewer."""
        return (self._over_rows if self.by_rows else self._over_columns)(sites, noise[:, None])

    def _over_rows(self, sites: Sites, noise: Floats) -> Conditional:
        x = self.x
        covariance = (x * sites.variance[:, None, :]) @ x.mT
        inverse = inverse_positive(covariance + noise[:, :, None] * np.eye(x.shape[1]))
        solved, residual = inverse @ x, matvec(inverse, self.y - matvec(x, sites.mean))
        information = np.maximum(np.einsum("gij,gij->gj", x, solved), 0)
        return Conditional(
            sites,
            information,
            score=matvec(x.mT, residual),
            unlearned=np.maximum(1 - sites.variance * information, 1e-12),
            residual_squares=np.square(noise * residual).sum(axis=1),
        )

    def _over_columns(self, sites: Sites, noise: Floats) -> Conditional:
        root = np.sqrt(sites.variance / noise)
        scaled = self.gram * root[:, :, None] * root[:, None, :]
        inverse = inverse_positive(scaled + np.eye(root.shape[1]))
        shift = root * matvec(inverse, root * (self.with_y - matvec(self.gram, sites.mean)))
        slopes = sites.mean + shift
        explained = (slopes * (2 * self.with_y - matvec(self.gram, slopes))).sum(axis=1)
        return Conditional(
            sites,
            np.maximum(np.einsum("gij,gij->gj", inverse, scaled), 0) / sites.variance,
            score=shift / sites.variance,
            unlearned=np.maximum(np.diagonal(inverse, axis1=1, axis2=2), 1e-12),
            residual_squares=np.maximum(self.y_squares - explained, 0),
        )
