"""The step that decides whether a refit becomes its cohort's current run."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from tdg.config import Config
from tdg.errors import InputError
from tdg.fits.cohort import Cohort
from tdg.model.fitted import Model
from tdg.model.summary import summarise
from tdg.refits import history, standing
from tdg.refits.causes import causes
from tdg.refits.gate import Judgement, judge
from tdg.store import runs
from tdg.store.cohorts import CohortFolder
from tdg_tasks.execution.caching import cached
from tdg_tasks.execution.failures import is_transient
from tdg_tasks.execution.job import Job, Ref
from tdg_tasks.steps.reading import cohort_source, input_hashes


@dataclass(frozen=True)
class Verdict:
    """The manifest's `gate`.

    `run` names the run that the refit was compared with, and `rmse` is that run's (expected, found)
    error on the new data. `previous` names the run to keep or go back to. `causes` point at the
    rows behind the `reasons`, and `damaged` names the runs that could not be compared with.
    """

    mode: str
    run: str | None = None
    held: bool = False
    reasons: tuple[str, ...] = ()
    rmse: tuple[float, float] | None = None
    previous: str | None = None
    causes: tuple[str, ...] = ()
    damaged: tuple[str, ...] = ()

    @property
    def hold_message(self) -> str | None:
        return " ".join([*self.causes, *self.reasons]) if self.held else None


def unchecked(job: Job[Config]) -> Verdict:
    """The verdict on a refit that there is nothing to check against."""
    return Verdict(job.config.gate or ("hold" if job.holds else "warn"))


def is_needed(job: Job[Config], model: Ref[Model]) -> bool:
    """Whether the gate is on, and the refit is neither a first run nor the sound current one."""
    if job.config.gate == "off" or job.config.out:
        return False
    cohort, name = CohortFolder.around(job.folder)
    if current := cohort.current(before=name):
        with suppress(InputError):
            run = runs.open_run(cohort.path(current))
            return run.manifest.get("model_key") != model.key or bool(history.failed_checks(run))
    return any(other < name for other in cohort.runs())


def gate(job: Job[Config], data: Ref[Cohort], model: Ref[Model]) -> Verdict:
    """Compare the new data and its model with the cohort's current run."""
    verdict = unchecked(job)
    try:
        verdict = _with_history(job, model, _compared(job, data, model, verdict))
    except Exception as error:  # whatever the cause, a refit that was not checked has not passed
        if is_transient(error):
            raise
        cohort, name = CohortFolder.around(job.folder)
        reason = f"The refit could not be compared with the current run: {error!r}."
        verdict = replace(verdict, reasons=(reason,), previous=cohort.current(before=name))
        return replace(verdict, held=verdict.mode == "hold")
    return verdict


def _compared(job: Job[Config], data: Ref[Cohort], model: Ref[Model], verdict: Verdict) -> Verdict:
    """`verdict`, with what the checks find against the newest intact run that has been current."""
    cohort, own = CohortFolder.around(job.folder)
    for name in cohort.succession(before=own):
        try:
            run = runs.open_run(cohort.path(name))
            if run.manifest.get("model_key") == model.key:
                return replace(verdict, previous=name)
            old = run.model()
        except InputError:
            verdict = replace(verdict, damaged=(*verdict.damaged, name))
            continue
        verdict = replace(verdict, previous=name)
        if (found := _judged(job, data, model, run, old)) is not None:
            judgement, sentences = found
            verdict = replace(verdict, reasons=judgement.reasons, rmse=judgement.rmse)
            return replace(verdict, run=name, causes=sentences)
        if verdict.mode == "warn":  # the manifest's `comparison` tells of it
            return verdict
        subjects = standing.subject(summarise(model.load())), standing.subject(run.manifest)
        reason = "This run of {} is not compared with the current run, a different model, of {}."
        return replace(verdict, reasons=(reason.format(*subjects),))
    if not verdict.damaged:
        return verdict
    reason = f"The current run, {verdict.damaged[0]}, is damaged, and no intact one came before it."
    return replace(verdict, reasons=(f"{reason} So this refit could not be checked.",))


def _judged(
    job: Job[Config], data: Ref[Cohort], model: Ref[Model], run: runs.Run, old: Model
) -> tuple[Judgement, tuple[str, ...]] | None:
    """The judgement and its causes, or None for a model of something else."""

    def compute(ingested: Cohort, new: Model) -> tuple[Judgement, tuple[str, ...]] | None:
        if not standing.same_subject(summarise(old), summarise(new)):
            return None
        judgement = judge(old, new, ingested)
        return judgement, _causes(job, data, old, new, judgement)

    return cached(job, "gate", compute, [data, model], run.manifest["files"]).load()


def _causes(
    job: Job[Config], data: Ref[Cohort], old: Model, new: Model, judgement: Judgement
) -> tuple[str, ...]:
    """This reads the data again. The reasons stand without it, if the data has changed or gone."""
    if judgement.suspects or judgement.has_duplicates:
        with (
            suppress(ValueError, LookupError, OSError),
            cohort_source(job.config, job.cache) as source,
        ):
            found = tuple(causes(old, new, source, judgement))
            if input_hashes(job.config) == data.inputs:
                return found
    return ()


def _with_history(job: Job[Config], model: Ref[Model], verdict: Verdict) -> Verdict:
    """Hold again what was held or rolled back, and keep the warnings of what went live."""
    cohort = CohortFolder.around(job.folder)[0]
    request = {"settings": job.recorded_settings(), "inputs": model.inputs}
    alike = [run for run in history.recent(cohort) if history.same_data(run.manifest, request)]
    twin = next((run for run in alike if history.same_request(run.manifest, request)), None)
    if job.config.gate != "warn":
        if twin and history.is_refused(twin):
            verdict = replace(verdict, mode="hold", reasons=(*verdict.reasons, standing.echo(twin)))
        elif alike and history.is_refused(alike[0]) and verdict.reasons:
            verdict = replace(verdict, mode="hold")
    if verdict.reasons:
        return replace(verdict, held=verdict.mode == "hold")
    if twin and twin.uri == cohort.path(verdict.previous or "") and history.failed_checks(twin):
        earlier = twin.manifest["gate"]
        kept = {key: earlier.get(key) for key in ("run", "rmse", "previous")}
        texts: dict[str, Any] = {key: tuple(earlier.get(key, ())) for key in ("reasons", "causes")}
        return replace(verdict, **kept, **texts)
    return verdict
