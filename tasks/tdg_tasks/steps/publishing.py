"""The last step: a run folder, from files that are rendered once and cached."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tdg.config import Config
from tdg.errors import InputError, Note
from tdg.model.fitted import Model
from tdg.model.summary import compare, summarise
from tdg.refits import history, standing
from tdg.report import text
from tdg.report.artifacts import objection_artifact, run_artifacts
from tdg.report.page import render_page
from tdg.store import runs
from tdg.store.cohorts import Attempt, CohortFolder
from tdg.store.model_files import to_files
from tdg.system import files
from tdg.system.home import home
from tdg.system.locks import locked
from tdg_tasks.execution.caching import cached
from tdg_tasks.execution.failures import is_transient
from tdg_tasks.execution.job import Job, Ref
from tdg_tasks.steps import gating

# A model's files by name, then its summary and the parts of its report as JSON.
Rendering = tuple[dict[str, NDArray[np.uint8]], str, str]


@dataclass(frozen=True)
class Published:
    """A finished run folder, its manifest, and Markdown for the Prefect UI by key.

    If `unchanged`, the folder is an earlier run's. `notes` tell of what followed its writing.
    """

    folder: str
    manifest: dict[str, Any]
    artifacts: dict[str, str]
    unchanged: bool = False
    notes: tuple[Note, ...] = ()


def publish(
    job: Job[Config], model: Ref[Model], verdict: gating.Verdict | None = None
) -> Published:
    """Write the run folder: the model's files, the report and the manifest."""
    rendered, verdict = rendering(job, model), verdict or gating.unchecked(job)
    if not job.scheduled or job.config.out:
        return _publish_judged(job, model, rendered, verdict)
    cohort, name = CohortFolder.around(job.folder)
    # Refits that overlap tend to finish together, and each would find that it is the first.
    with locked(home() / "locks" / files.digest(cohort.uri.encode())):
        if same := history.repeated(cohort, model.key, verdict.held):
            cohort.record(Attempt(name, repeats=CohortFolder.around(same.uri)[1]))
            shown = objection_artifact(standing.objection(same))
            return Published(same.uri, same.manifest, shown, unchanged=True)
        return _publish_judged(job, model, rendered, verdict)


def _publish_judged(
    job: Job[Config], model: Ref[Model], rendered: Ref[Rendering], verdict: gating.Verdict
) -> Published:
    label = text.HELD if verdict.held else text.DOUBTED
    warnings = [label + reason for reason in verdict.reasons]
    if verdict.damaged and verdict.run:
        damaged = f"The run {verdict.damaged[0]} is damaged"
        warnings.append(f"{damaged}, so this refit was compared with {verdict.run}.")
    gate = json.loads(json.dumps(asdict(verdict)))
    return publish_model(job, model, rendered, {"gate": gate}, warnings)


def rendering(job: Job[Any], model: Ref[Model]) -> Ref[Rendering]:
    """The files of any cached `Model`, its summary, and the parts of its report."""
    return cached(job, "publish", _render, [model])


def publish_model(
    job: Job[Any],
    model: Ref[Model],
    rendered: Ref[Rendering],
    extra: Mapping[str, Any],
    warnings: Sequence[str] = (),
) -> Published:
    """Publish a model, with `extra` fields in its manifest and `warnings` ahead of its own."""
    model_files, *texts = rendered.load()
    summary, parts = map(json.loads, texts)
    comparison = _comparison(job, model, summary, extra.get("gate", {}))
    replaced = [comparison["problem"]] if comparison and "replaces" in comparison else []
    manifest = {
        **provenance(job, rendered),
        **summary,
        "warnings": [*replaced, *warnings, *summary["warnings"]],
        "model_key": model.key,
        "comparison": comparison,
        **extra,
    }
    objection = standing.objection(runs.Run(job.folder, manifest)) if warnings else None
    contents = {**model_files, "report.html": render_page(manifest, parts, objection)}
    job.check_time()
    runs.write_run(job.folder, contents, manifest, overwrite=job.config.overwrite)
    return Published(job.folder, manifest, run_artifacts(manifest, parts, job.folder, objection))


def provenance(job: Job[Any], *results: Ref[Any]) -> dict[str, Any]:
    """The start of a manifest: what was asked, of which bytes, and what had to be computed."""
    return {
        **runs.manifest_head(),
        "cohort": job.title,
        "settings": job.recorded_settings(),
        "inputs": results[0].inputs,
        "seed": job.config.random_state,
        "stages": _grouped([stage for ref in results for stage in ref.stages]),
    }


def _render(model: Model) -> Rendering:
    from tdg.report.parts import model_parts  # Matplotlib, which a cached run need not load

    contents = {name: np.frombuffer(data, np.uint8) for name, data in to_files(model).items()}
    return contents, json.dumps(summarise(model)), json.dumps(model_parts(model))


def _grouped(stages: Sequence[dict[str, Any]]) -> list[dict[str, Any]]:
    """The stages in their order, but with the modes or folds of each stage together."""
    words = [stage["name"].split()[0] for stage in stages]
    return sorted(stages, key=lambda stage: words.index(stage["name"].split()[0]))


def _comparison(
    job: Job[Any], model: Ref[Model], summary: dict[str, Any], gate: Mapping[str, Any]
) -> dict[str, Any] | None:
    """How the model differs from that of the run before it."""
    cohort, own = CohortFolder.around(job.folder)
    name = gate["run"] if gate.get("damaged") else None
    if job.config.out or not (name := name or cohort.current(before=own)):
        return None
    previous = cohort.path(name)
    try:
        run = runs.open_run(previous)
        if standing.same_subject(run.manifest, summary):
            same = run.manifest.get("model_key") == model.key
            return {"run": previous, **({} if same else compare(run.model(), model.load()))}
        old, new = standing.subject(run.manifest), standing.subject(summary)
    except Exception as error:  # the gate has dealt with that, and the run is worth keeping
        if is_transient(error):
            raise
        cause = error if isinstance(error, InputError) else repr(error)
        return {"run": previous, "problem": f"No comparison is possible. {cause}"}
    if gate.get("held"):
        return {"run": previous, "problem": f"That run is a different model, of {old}."}
    problem = (
        f"This run of {new} replaces a different model, of {old}, and is not compared with it. "
        f"Give a trial its own 'name'. To go back: {cohort.promote_command(name)}"
    )
    return {"run": previous, "replaces": old, "problem": problem}
