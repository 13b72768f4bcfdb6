"""The last pass over rows. It leaves per-cell sufficient statistics and per-cell OLS."""

from tdg.completion.layout import named_layout
from tdg.errors import Note
from tdg.fits.cohort import Cohort
from tdg.fits.folds import FINAL, Prepared, views
from tdg.fits.selection import Screened
from tdg.fits.statistics import Statistics
from tdg.fits.summing import summarised
from tdg.model.population import population_of
from tdg.settings import Settings, reads
from tdg.stages.dense import Dense


@reads("sample_split", "body", "arms", "random_state")
def ols(settings: Settings, cohort: Cohort, screened: Screened, dense: Dense) -> Statistics:
    """Per-cell statistics on the selected features, and the pooled ridge on all features."""
    layout = named_layout(cohort.encoder, cohort.cells, settings.body, settings.arms)
    screened = dense.completing(screened)
    folds, each = screened.folds, views(cohort, screened.folds)
    split = settings.random_state if settings.sample_split else None
    # Folds of whole cells share one design, and so every pass over it, unless each has its own.
    dividing = [*(split.divides_cells for split in folds.splits), True]
    shared = [
        next(each) for _ in range(1 if isinstance(cohort, Prepared) else dividing.index(True))
    ]
    statistics = summarised(cohort, screened, shared, range(len(shared)), dense.fits, split)
    own_folds = tuple(
        summarised(cohort, screened, [view], [fit], dense.fits, split)
        for fit, view in enumerate(each, start=len(shared))
    )
    notes = [*cohort.notes, *screened.selections[FINAL].notes, *dense.notes]
    if not statistics.pooled[FINAL].ridge.converged:
        notes.append(Note("The pooled ridge stopped before it had fully converged.", True))
    final = shared[FINAL]
    real = final.response.rows if final.response else final.design
    return Statistics(
        **vars(statistics),
        folds=folds,
        rows=cohort.rows,
        fill=cohort.design.fill,
        population=population_of(cohort.encoder, final.rows, real.weight),
        inclusion=screened.inclusion,
        estimates=statistics.cell_estimates(FINAL, *layout),
        own_folds=own_folds,
        notes_so_far=tuple(notes),
    )
