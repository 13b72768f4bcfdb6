"""The step that compares a refit with its cohort's current run."""

from typing import Any

from tdg.config import Config
from tdg.errors import InputError
from tdg.model.summary import summarise
from tdg.refits import standing
from tdg.refits.gate import Judgement, judge
from tdg.store import runs
from tdg.store.cohorts import CohortFolder
from tdg_tasks.execution.caching import cached
from tdg_tasks.execution.job import Job, Ref

HELD, DOUBTED = "Held: ", "Unlike the run before: "  # how a reason starts among the warnings


def gate_mode(job: Job[Config]) -> str:
    return job.config.gate or ("hold" if job.scheduled else "warn")


def current_run(job: Job[Any]) -> str | None:
    """The run folder that this job's run is to succeed."""
    cohort, name = CohortFolder.around(job.folder)
    current = None if job.config.out else cohort.current(before=name)
    return current and cohort.path(current)


def baseline(job: Job[Config], model: Ref) -> runs.Run | None:
    """The current run, if the gate is on and has something to compare."""
    if gate_mode(job) == "off" or not (current := current_run(job)):
        return None
    try:
        run = runs.open_run(current)
    except InputError:  # the manifest's `comparison` tells of it
        return None
    return None if run.manifest.get("model_key") == model.key else run


def gate(job: Job[Config], cohort: Ref, model: Ref) -> Ref | None:
    """Compare the new data and its model with the cohort's current run."""
    if (run := baseline(job, model)) is None:
        return None
    name = CohortFolder.around(run.uri)[1]

    def compute(ingested: Any, new: Any) -> tuple[str, Judgement | None]:
        try:
            old = run.model()
        except InputError:
            return name, None
        comparable = standing.same_subject(run.manifest, summarise(new))
        return name, judge(old, new, ingested) if comparable else None

    return cached(job, "gate", compute, [cohort, model], [name, run.manifest["files"]])


def gate_record(job: Job[Config], judged: Ref | None) -> dict[str, Any]:
    """The manifest's `gate`. Its `run` is the name of the run compared with, if there was one."""
    name, judgement = judged.load() if judged else (None, None)
    mode, reasons = gate_mode(job), list(judgement.reasons) if judgement else []
    return {
        "mode": mode,
        "run": name if judgement else None,
        "held": mode == "hold" and bool(reasons),
        "reasons": reasons,
        "rmse": judgement and judgement.rmse,
    }
