"""The flow that fits one cohort."""

from tdg.config import Config
from tdg_flows.parameters import flat_flow
from tdg_tasks.job import Job
from tdg_tasks.prefect_tasks import (
    assemble,
    gamma,
    ingest,
    ols,
    publish,
    refine,
    screen,
    select,
    svd,
)
from tdg_tasks.publishing import Published


@flat_flow(Config)
def fit(config: Config) -> Published:
    """Fit a cohort and publish its run folder. A new cohort needs data, response and groups."""
    job = Job.start(config)
    modes, folds = range(len(config.groups) + 1), range(config.cv + 1)

    cohort = ingest.submit(job)
    screened = screen.submit(job, cohort)
    statistics = ols.submit(job, cohort, screened)
    bases = [svd.submit(job, statistics, mode=t) for t in modes]
    loadings = [gamma.submit(job, statistics, bases[t], mode=t) for t in modes]
    spectral = assemble.submit(job, statistics, *loadings)
    fits = [refine.submit(job, statistics, spectral, fold=k) for k in folds]
    model = select.submit(job, statistics, spectral, *fits)
    published: Published = publish.submit(job, model).result()
    return published
