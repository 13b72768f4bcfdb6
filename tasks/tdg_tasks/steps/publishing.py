"""The last step: a run folder, from files that are rendered once and cached."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tdg.config import Config, Placement, Upkeep
from tdg.errors import InputError, Note
from tdg.model.summary import compare, summarise
from tdg.refits import standing
from tdg.report.artifacts import run_artifacts
from tdg.report.page import render_page
from tdg.store import runs
from tdg.store.cohorts import Attempt, CohortFolder
from tdg.store.model_files import to_files
from tdg_tasks.execution.caching import cached
from tdg_tasks.execution.job import Job, Ref
from tdg_tasks.steps import gating

_NO_NUMBERS = {*Placement.model_fields, *Upkeep.model_fields}  # and `notify` is a secret
_ORDER = (
    "ingest", "prepare", "screen", "rescreen", "reweigh", "ols", "svd", "gamma", "assemble",
    "refine", "select", "transfer",
)  # fmt: skip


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


def publish(job: Job[Config], model: Ref, judged: Ref | None = None) -> Published:
    """Write the run folder: the model's files, the report and the manifest."""
    rendered, gate = rendering(job, model), gating.gate_record(job, judged)
    if job.scheduled and not job.config.out:  # as late as can be, since refits may overlap
        cohort, name = CohortFolder.around(job.folder)
        if same := standing.repeated(cohort, model.key, holding=gate["mode"] == "hold"):
            cohort.record(Attempt(name, repeats=CohortFolder.around(same.uri)[1]))
            return Published(same.uri, same.manifest, {}, unchanged=True)
    label = gating.HELD if gate["held"] else gating.DOUBTED
    warnings = [label + reason for reason in gate["reasons"]]
    return publish_model(job, model, rendered, {"gate": gate}, warnings)


def rendering(job: Job[Any], model: Ref) -> Ref:
    """The files of any cached `Model`, its summary, and the parts of its report."""
    return cached(job, "publish", _render, [model])


def publish_model(
    job: Job[Any], model: Ref, rendered: Ref, extra: Mapping[str, Any], warnings: Sequence[str] = ()
) -> Published:
    """Publish a model, with `extra` fields in its manifest and `warnings` ahead of its own."""
    contents, summary, parts = rendered.load()
    summary, parts = json.loads(summary), json.loads(parts)
    comparison = _comparison(job, model, summary)
    replaced = [comparison["problem"]] if comparison and "replaces" in comparison else []
    manifest = {
        **provenance(job, rendered),
        **summary,
        "warnings": [*replaced, *warnings, *summary["warnings"]],
        "model_key": model.key,
        "comparison": comparison,
        **extra,
    }
    contents["report.html"] = render_page(manifest, parts)
    runs.write_run(job.folder, contents, manifest, overwrite=job.config.overwrite)
    return Published(job.folder, manifest, run_artifacts(manifest, parts, job.folder))


def provenance(job: Job[Any], *results: Ref) -> dict[str, Any]:
    """The start of a manifest: what was asked, of which bytes, and what had to be computed."""
    return {
        **runs.manifest_head(),
        "cohort": job.title,
        "settings": job.config.model_dump(mode="json", exclude=_NO_NUMBERS),
        "inputs": results[0].inputs,
        "seed": job.config.random_state,
        "stages": sorted((stage for ref in results for stage in ref.stages), key=_position),
    }


def _render(model: Any) -> tuple[dict[str, Any], str, str]:
    from tdg.report.parts import model_parts  # Matplotlib, which a cached run need not load

    contents = {name: np.frombuffer(data, np.uint8) for name, data in to_files(model).items()}
    return contents, json.dumps(summarise(model)), json.dumps(model_parts(model))


def _position(stage: dict[str, Any]) -> int:
    word = stage["name"].split()[0]
    return _ORDER.index(word) if word in _ORDER else len(_ORDER)


def _comparison(job: Job[Any], model: Ref, summary: dict[str, Any]) -> dict[str, Any] | None:
    """How the model differs from that of the cohort's current run."""
    if (previous := gating.current_run(job)) is None:
        return None
    try:
        run = runs.open_run(previous)
        if "response" in run.manifest and not standing.same_subject(run.manifest, summary):
            old, new = standing.subject(run.manifest), standing.subject(summary)
            problem = (
                f"This run of {new} replaces a different model, of {old}, and is not compared with "
                f"it. Give a trial its own 'name'. To go back: tdg runs promote {previous}"
            )
            return {"run": previous, "replaces": old, "problem": problem}
        same = run.manifest.get("model_key") == model.key
        return {"run": previous, **({} if same else compare(run.model(), model.load()))}
    except InputError as error:
        return {"run": previous, "problem": f"No comparison is possible. {error}"}
