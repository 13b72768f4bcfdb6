"""The steps that answer "would this work on my data?"."""

import pyarrow as pa

from tdg.config import Config, Upkeep
from tdg.errors import InputError
from tdg.evaluation.scores import score
from tdg.evaluation.splits import Holdout
from tdg.evaluation.trial import Trial, run_trial
from tdg.report import artifacts, text
from tdg.settings import Columns, Settings
from tdg.store import runs
from tdg.store.model_files import parquet_bytes
from tdg_tasks.execution.job import Job, Ref
from tdg_tasks.steps.publishing import Published, provenance
from tdg_tasks.steps.reading import cached_on_data, cohort_source


class Evaluation(Holdout, Config):
    """A request to compare every method and baseline on held-out cells of a cohort."""

    IGNORED = tuple(Upkeep.model_fields)

    @property
    def title(self) -> str:
        return f"{super().title}-evaluation"


def trial(job: Job[Evaluation], split: int) -> Ref[Trial | None]:
    """Fit every method without one split's rows, and predict them."""
    request = job.config
    columns, holdout = request.part(Columns), request.part(Holdout)
    settings = Settings.checked(**dict(request.part(Settings)) | {"method": "auto"})

    def compute() -> Trial | None:
        with cohort_source(request, job.cache, *filter(None, [request.subject])) as source:
            return run_trial(source, columns, settings, holdout, split)

    asked = [part.model_dump() for part in (columns, settings, holdout)]
    return cached_on_data(job, f"trial split {split}", compute, asked)


def compare(job: Job[Evaluation], *trials: Ref[Trial | None]) -> Published:
    """Score the predictions, and write the tables and the plot."""
    from tdg.report import figures

    if any(ref.inputs != trials[0].inputs for ref in trials):
        raise InputError(
            f"{job.config.data} changed between splits. Run again once it is complete."
        )
    found = [result for ref in trials if (result := ref.load())]
    if not found:
        raise InputError("No split has a row to test. Hold out other cells, or drop 'subject'.")
    scores = score(found, job.config.groups)
    plot = figures.drawn(figures.evaluation, scores.methods, kind="png")
    contents = {
        "evaluation.parquet": parquet_bytes([pa.Table.from_pylist(scores.methods)]),
        "cells.parquet": parquet_bytes([pa.Table.from_pylist(scores.cells)]),
        "evaluation.png": plot,
    }
    warnings = list(dict.fromkeys(note.text for one in found for note in one.notes))
    manifest = {**provenance(job, *trials), "evaluation": scores.methods, "warnings": warnings}
    job.check_time()
    runs.write_run(job.folder, contents, manifest, overwrite=job.config.overwrite)
    blocks = [artifacts.table(*text.evaluation(scores.methods)), *map(artifacts.escape, warnings)]
    markdown = "\n\n".join([*blocks, artifacts.image(plot, "png", "Errors of each method")])
    return Published(job.folder, manifest, {"methods": markdown})
