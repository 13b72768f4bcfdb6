"""The step that applies a cohort's retention settings after a fit."""

from dataclasses import dataclass

from tdg.config import Config
from tdg.errors import Note, count
from tdg.refits import promotion
from tdg.store import pruning
from tdg.store.amounts import BYTES, SECONDS, amount, spelled
from tdg.store.cohorts import CohortFolder
from tdg_tasks.execution.job import Job
from tdg_tasks.steps.publishing import Published

_IN_USE_SECONDS = 3600  # results used this recently may belong to another fit in progress


@dataclass(frozen=True)
class Pruned:
    notes: tuple[Note, ...]


def has_limits(config: Config) -> bool:
    return any([config.keep_runs, config.runs_max_age, config.cache_max_size, config.cache_max_age])


def prune(job: Job[Config], published: Published) -> Pruned:
    """Delete the runs and the cached results that the retention settings no longer keep."""
    notes = []
    try:
        if not job.config.out and (gone := _prune_runs(job.config, published.folder)):
            notes.append(Note(f"Removed {count(gone, 'run')}."))
        if job.config.cache_max_size or job.config.cache_max_age:
            max_bytes = amount(job.config.cache_max_size, BYTES)
            max_seconds = amount(job.config.cache_max_age, SECONDS)
            gone, freed = pruning.prune(job.cache, max_bytes, max_seconds, _IN_USE_SECONDS)
            text = f"Removed {count(gone, 'cached result')}, {spelled(freed, BYTES)}."
            notes += [Note(text)] if gone else []
    except OSError as error:  # the run is published, and the next one will try again
        notes.append(Note(f"Could not prune: {error}", warning=True))
    return Pruned(tuple(notes))


def _prune_runs(config: Config, published: str) -> int:
    cohort, own = CohortFolder.around(published)
    expired = promotion.expired(cohort, config.keep_runs, amount(config.runs_max_age, SECONDS))
    return len(promotion.prune(cohort, {*expired} - {own}))
