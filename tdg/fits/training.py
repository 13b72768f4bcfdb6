"""What the candidates of one fit are given."""

from tdg.algebra.arrays import Floats
from tdg.algebra.tensor import Tucker
from tdg.candidates.base import Training
from tdg.completion import algorithms
from tdg.covariances import covariances_of
from tdg.fits.statistics import DENSE, SufficientStatistics
from tdg.mixed.random_slopes import RandomSlopes, fit_random_slopes
from tdg.mixed.whitening import whiten
from tdg.model.coefficients import Shared


def training_for(
    statistics: SufficientStatistics,
    fit: int,
    ranks: tuple[int, ...] | None,
    completed: tuple[algorithms.CellEstimates, Tucker] | None = None,
    earlier: RandomSlopes | None = None,
) -> Training:
    """Earlier stages have `completed` the paper's estimate for the final fit only.

    A step of reweighting starts from the variances of the `earlier` one.
    """

    def complete() -> tuple[algorithms.CellEstimates, Tucker]:
        estimates = statistics.cell_estimates(fit)
        return estimates, algorithms.spectral(estimates, ranks)

    data = whiten(statistics.cell_data(fit, less=Shared.UNSELECTED))
    covariances, dense = covariances_of(statistics.encoder), statistics.dense[fit]
    return Training(
        covariances=covariances,
        groups=statistics.encoder.group_names,
        support=statistics.supports[fit],
        centre=statistics.centre(fit),
        data=data,
        pooled=statistics.pooled[fit],
        random_slopes=fit_random_slopes(data, covariances, _known_noise(statistics, fit), earlier),
        completion=lambda: completed or complete(),
        raw=lambda: statistics.cell_data(fit),
        less_dense=lambda: statistics.cell_data(fit, less=DENSE),
        sparse=statistics.selections[fit].sparse,
        dense=dense.in_cells(statistics.seen(fit)) if dense else None,
        ranks=ranks,
        is_final=completed is not None,
    )


def _known_noise(statistics: SufficientStatistics, fit: int) -> Floats | None:
    """The noise of a working response, or that which rescreening found if it kept the whole model.

    Cells with fewer rows than slopes could not tell their noise from their own effects.
    """
    if statistics.noise is not None:
        return statistics.noise[statistics.seen(fit)]
    sparse, support = statistics.selections[fit].sparse, statistics.supports[fit]
    if sparse and not statistics.pooled[fit].unselected and len(sparse.columns) == len(support):
        return sparse.noise
    return None
