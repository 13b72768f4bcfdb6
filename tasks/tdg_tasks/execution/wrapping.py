"""What turns a step into a Prefect task: names, retries, logs, progress and artifacts."""

import re
import time
from functools import cache, partial
from typing import Any
from uuid import UUID

from prefect import Task, get_run_logger, task
from prefect.artifacts import (
    create_markdown_artifact,
    create_progress_artifact,
    update_progress_artifact,
)
from prefect.cache_policies import NO_CACHE
from prefect.states import Completed, Failed

from tdg.report.artifacts import escape
from tdg.system import files, runtime
from tdg_tasks.execution import progress
from tdg_tasks.execution.caching import Step
from tdg_tasks.execution.failures import RETRY_DELAYS, is_transient
from tdg_tasks.execution.job import Ref, Work
from tdg_tasks.execution.spreading import over_workers

HELD_STATE = "Held"
_PROGRESS_SECONDS = 2.0


def submit(job: Work, step: Step, /, *upstream: Any, **index: int) -> Any:
    """Start `step` as a task of the running flow, and return its future."""
    return as_task(step).submit(job, *upstream, **index)


@cache
def as_task(step: Step) -> Task[..., Any]:
    """The task for `step(job, *references, **index)`.

    Prefect's own cache stays off: steps use tdg's, which checks its files and serves `--direct`.
    A result with `artifacts` (Markdown by key) has them shown in the UI, and one with a
    `hold_message` makes the task Held, which Prefect counts among the failed.
    """

    def label(parameters: dict[str, Any]) -> str:
        return progress.step_label(step.__name__, parameters["job"], parameters.get("index", {}))

    def run(job: Work, *upstream: Any, **index: int) -> Any:
        bar = _ProgressBar(label({"job": job, "index": index}))
        mapper = partial(over_workers, step.__name__) if job.dask else runtime.threaded
        with runtime.using(progress=bar.advance, mapper=mapper):
            result = step(job, *upstream, **index)
        bar.complete()
        _log(bar.label, result)
        for key, markdown in getattr(result, "artifacts", {}).items():
            create_markdown_artifact(markdown, key=artifact_key(job.title, key))
        if message := getattr(result, "hold_message", None):
            get_run_logger().warning("%s", message)
            return Failed(name=HELD_STATE, message=message, data=result)
        is_cached = isinstance(result, Ref) and result.stages[-1]["cached"]
        return Completed(name="Cached", data=result) if is_cached else result

    run.__name__ = run.__qualname__ = step.__name__
    return task(
        name=step.__name__,
        description=step.__doc__,
        task_run_name=label,  # type: ignore[arg-type]
        cache_policy=NO_CACHE,
        persist_result=False,
        retries=len(RETRY_DELAYS),
        retry_delay_seconds=list(RETRY_DELAYS),
        retry_condition_fn=lambda task, task_run, state: is_transient(state.data),
    )(run)


def artifact_key(title: str, key: str) -> str:
    """Keys allow only [a-z0-9-], so a hash keeps names such as 東京 and 大阪 apart."""
    slug = re.sub(r"[^a-z0-9]+", "-", title.lower()).strip("-")
    suffix = "" if slug == title else files.digest(title.encode())[:6]
    return "-".join(filter(None, [slug, suffix, key]))


def _log(label: str, result: Any) -> None:
    logger = get_run_logger()
    if isinstance(result, Ref):
        stage = result.stages[-1]
        how = "found in the cache" if stage["cached"] else "computed"
        logger.info("%s was %s in %.2f s.", label, how, stage["seconds"])
    for note in getattr(result.entry if isinstance(result, Ref) else result, "notes", ()):
        (logger.warning if note.warning else logger.info)("%s", note.text)
    if origin := getattr(result, "origin", None):
        logger.info("The model is %s: %s.", result.run, origin)
    if getattr(result, "unchanged", False):
        logger.info("Nothing has changed since %s", result.folder)
    elif written := getattr(result, "folder", None) or getattr(result, "file", None):
        logger.info("Wrote %s", written)


class _ProgressBar:
    """Tells the terminal of progress and, once a stage has proved long, the UI."""

    def __init__(self, label: str) -> None:
        self.label = label
        self.told = time.monotonic()
        self.artifact: UUID | None = None

    def advance(self, fraction: float) -> None:
        progress.display.advance(self.label, fraction)
        if time.monotonic() - self.told < _PROGRESS_SECONDS:
            return
        self.told = time.monotonic()
        if self.artifact is None:
            made: Any = create_progress_artifact(100.0 * fraction, description=escape(self.label))
            self.artifact = made
        else:
            update_progress_artifact(self.artifact, 100.0 * fraction)

    def complete(self) -> None:
        if self.artifact is not None:
            update_progress_artifact(self.artifact, 100.0)
