"""How a cohort stands: what became of each run, and what is wrong with its latest refit."""

from collections.abc import Iterator, Mapping
from datetime import UTC, datetime
from typing import Any

from tdg.errors import InputError, count
from tdg.families import family_of
from tdg.store import runs
from tdg.store.cohorts import Attempt, CohortFolder, held_for, started

OVERVIEW = ("run", "state", "fitted", "model", "rows", "held-out RMSE")
_UNITS = {"day": 86400, "hour": 3600, "minute": 60, "second": 1}


def figure(value: float) -> str:
    return f"{value:,.0f}" if 1e3 <= abs(value) + 0.5 < 1e12 else f"{value:.3g}"


def ago(time: datetime) -> str:
    """'3 days ago'."""
    seconds = max((datetime.now(UTC) - time).total_seconds(), 1)
    unit = next(unit for unit, length in _UNITS.items() if seconds >= length)
    return f"{count(int(seconds // _UNITS[unit]), unit)} ago"


def subject(manifest: Mapping[str, Any]) -> str:
    """What a run models: 'price by color × clarity'."""
    return f"{_response(manifest)} by {' × '.join(manifest['levels'])}"


def _response(manifest: Mapping[str, Any]) -> str:
    """With the scale that it is modelled on, since errors on two scales cannot be compared."""
    name = f"log {manifest['response']}" if manifest.get("log_response") else manifest["response"]
    return f"{name} ({manifest['family']})" if family_of(manifest).has_link else str(name)


def origin(manifest: Mapping[str, Any]) -> str:
    """'price by color × clarity, fitted 3 days ago'."""
    return f"{subject(manifest)}, fitted {ago(datetime.fromisoformat(manifest['created']))}"


def held_out_score(manifest: Mapping[str, Any]) -> tuple[str, dict[str, Any] | None]:
    """What was held out, and the score there of the run's own method, if it has one."""
    unit, scores = "cells", manifest["candidates"]
    if on_rows := manifest.get("held_out_rows"):
        unit, scores = "rows", on_rows["candidates"]
    own = (s for s in scores if s["method"] == manifest["method"] and s["mse"] is not None)
    return unit, next(own, None)


def overview(cohort: CohortFolder) -> Iterator[tuple[str, ...]]:
    """A row under `OVERVIEW` for each run, newest first."""
    current = cohort.current()
    for name in cohort.runs():
        state, age = "current" if name == current else "", ago(started(name))
        try:
            run = runs.open_run(cohort.path(name))
        except InputError:
            yield name, state, age, "(damaged, or of a newer tdg)", "", ""
            continue
        if "evaluation" in run.manifest:
            yield name, state, age, "(an evaluation)", "", ""
            continue
        age = ago(datetime.fromisoformat(run.manifest["created"]))
        score = held_out_score(run.manifest)[1]
        error = figure(score["mse"] ** 0.5) if score else "–"
        if score and family_of(run.manifest).has_link:
            error = f"deviance {figure(score['mse'])}"
        state = "held" if still_held_for(run) else state
        yield name, state, age, subject(run.manifest), f"{run.manifest['rows']:,}", error


def same_subject(one: Mapping[str, Any], other: Mapping[str, Any]) -> bool:
    """Whether two runs share their response and their group columns, in any order."""
    return _response(one) == _response(other) and {*one["levels"]} == {*other["levels"]}


def still_held_for(run: runs.Run) -> list[str]:
    """Why the gate held a run, unless someone has accepted it since."""
    if not (reasons := held_for(run.manifest)):
        return []
    cohort, name = CohortFolder.around(run.uri)
    return [] if any(promotion.run == name for promotion in cohort.promotions()) else reasons


def trouble(cohort: CohortFolder) -> str | None:
    """A warning if the cohort's latest refit failed, or was held and nobody has decided since."""
    newest, latest = next(cohort.runs(), ""), cohort.last_attempt()
    if latest is None or latest.name < newest:
        latest = Attempt(newest, repeats=newest)
    if latest.failure:
        return f"The latest refit failed {ago(started(latest.name))}: {latest.failure}"
    decided = any(p.name > latest.name or p.run == latest.repeats for p in cohort.promotions())
    if not latest.repeats or decided or not (reasons := cohort.held_for(latest.repeats)):
        return None
    return (
        f"The latest refit was held {ago(started(latest.repeats))}. {' '.join(reasons)} "
        f"If that is as it should be: tdg runs promote {cohort.path(latest.repeats)}"
    )


def cautions(uri: str, run: runs.Run) -> list[str]:
    """What to know before using `run`, which was opened as the run or cohort folder `uri`."""
    if uri != run.uri:
        return list(filter(None, [trouble(CohortFolder(uri))]))
    reasons = still_held_for(run)
    return [f"This run was held. {' '.join(reasons)}"] if reasons else []


def repeated(cohort: CohortFolder, model_key: str, holding: bool) -> runs.Run | None:
    """The run that already has this model, among the current one and those that came after it.

    So unchanged data does not bring back a run that someone has gone back from. A held run
    counts only while the gate is `holding` and would compare it with the same run again.
    """
    current = cohort.current()
    for name in cohort.runs() if current else ():
        try:
            run = runs.open_run(cohort.path(name))
            if run.manifest.get("model_key") == model_key:
                gate = run.manifest.get("gate") or {}
                if name == current or not gate.get("held") or (holding and gate["run"] == current):
                    run.verify()
                    return run
        except InputError:
            pass  # a damaged run is worth writing again
        if name == current:
            break
    return None
