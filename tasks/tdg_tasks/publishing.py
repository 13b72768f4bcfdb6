"""The last step: a run folder, from files that are rendered once and cached."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from tdg.config import Placement
from tdg.errors import InputError
from tdg.model.summary import compare, summarise
from tdg.report.artifacts import run_artifacts
from tdg.report.page import render_page
from tdg.store import runs
from tdg.store.model_files import to_files
from tdg_tasks.caching import cached
from tdg_tasks.job import Job, Ref

_ORDER = ("ingest", "screen", "ols", "svd", "gamma", "assemble", "refine", "select", "transfer")


@dataclass(frozen=True)
class Published:
    """A finished run folder, its manifest, and Markdown for the Prefect UI by key."""

    folder: str
    manifest: dict[str, Any]
    artifacts: dict[str, str]


def publish(job: Job[Any], model: Ref) -> Published:
    """Write the run folder: the model's files, the report and the manifest."""
    return publish_model(job, model)


def publish_model(job: Job[Any], model: Ref, extra: Mapping[str, Any] = {}) -> Published:
    """Publish any cached `Model`, with `extra` fields in its manifest."""
    rendered = cached(job, "publish", _render, [model])
    contents, summary, parts = rendered.load()
    parts = json.loads(parts)
    manifest = {
        **provenance(job, rendered),
        **json.loads(summary),
        "model_key": model.key,
        "comparison": None if job.config.out else _comparison(job, model),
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
        "settings": job.config.model_dump(mode="json", exclude={*Placement.model_fields}),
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


def _comparison(job: Job[Any], model: Ref) -> dict[str, Any] | None:
    """How the model differs from that of the cohort's previous run."""
    cohort_folder, _, name = job.folder.rpartition("/")
    previous = runs.newest_run(cohort_folder, before=name)
    if previous is None:
        return None
    try:
        run = runs.open_run(previous)
        same = run.manifest.get("model_key") == model.key
        return {"run": previous, **({} if same else compare(run.model(), model.load()))}
    except InputError as error:
        return {"run": previous, "problem": f"No comparison is possible. {error}"}
