"""How a cohort stands: what became of each run, and what is wrong with its latest refit."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

from tdg.errors import InputError, count
from tdg.families import family_of
from tdg.refits import history
from tdg.store import runs
from tdg.store.cohorts import RUN_NAME, Attempt, CohortFolder, held_for, started
from tdg.store.runs import Manifest

WENT_LIVE = "The current run went live although it failed checks."
_UNITS = {"day": 86400, "hour": 3600, "minute": 60, "second": 1}


def figure(value: float) -> str:
    return f"{value:,.0f}" if 1e3 <= abs(value) + 0.5 < 1e12 else f"{value:.3g}"


def ago(time: datetime) -> str:
    """'3 days ago'."""
    seconds = max((datetime.now(UTC) - time).total_seconds(), 1)
    unit = next(unit for unit, length in _UNITS.items() if seconds >= length)
    return f"{count(int(seconds // _UNITS[unit]), unit)} ago"


def subject(manifest: Manifest) -> str:
    """What a run models: 'price by color × clarity'."""
    return f"{_response(manifest)} by {' × '.join(manifest['levels'])}"


def _response(manifest: Manifest) -> str:
    """With the scale that it is modelled on, since errors on two scales cannot be compared."""
    name = f"log {manifest['response']}" if manifest.get("log_response") else manifest["response"]
    return f"{name} ({manifest['family']})" if family_of(manifest).has_link else str(name)


def origin(manifest: Manifest) -> str:
    """'price by color × clarity, fitted 3 days ago'."""
    return f"{subject(manifest)}, fitted {ago(datetime.fromisoformat(manifest['created']))}"


def held_out_score(manifest: Manifest) -> tuple[str, dict[str, Any] | None]:
    """What was held out, and the score there of the run's own method, if it has one."""
    unit, scores = "cells", manifest["candidates"]
    if on_rows := manifest.get("held_out_rows"):
        unit, scores = "rows", on_rows["candidates"]
    own = (s for s in scores if s["method"] == manifest["method"] and s["mse"] is not None)
    return unit, next(own, None)


def same_subject(one: Manifest, other: Manifest) -> bool:
    """Whether two runs share their response and their group columns, in any order."""
    return _response(one) == _response(other) and {*one["levels"]} == {*other["levels"]}


@dataclass(frozen=True)
class Objection:
    """What stands against a run that nobody has accepted.

    The `outcome` is "held", "rolled back", or "warned" for a run that went live all the same.
    `findings` begin with the causes, and each of the `remedies` ends in a command.
    """

    outcome: str
    findings: tuple[str, ...]
    remedies: tuple[str, ...]

    @property
    def lines(self) -> list[str]:
        return [" ".join(self.findings), *self.remedies]


def objection(run: runs.Run) -> Objection | None:
    cohort, name = CohortFolder.around(run.uri)
    accept = f"To accept it: {cohort.promote_command(name)}"
    if history.rollback(run):
        return Objection("rolled back", (echo(run),), (accept,))
    if not (reasons := history.failed_checks(run)):
        return None
    gate = run.manifest["gate"]
    findings, previous = (
        (*gate.get("causes", ()), *reasons),
        gate.get("previous") or gate.get("run"),
    )
    if history.is_held(run):
        current = cohort.current()
        keep = previous if current in gate.get("damaged", ()) else current
        reject = [f"To reject it: {cohort.promote_command(keep)}"] if keep else []
        return Objection("held", findings, (accept, *reject))
    back = [f"To go back: {cohort.promote_command(previous)}"] if previous else []
    return Objection("warned", findings, (*back, accept))


def signed(signature: Mapping[str, Any]) -> str:
    """'on 2030-01-31 at 09:30 UTC, by ann@desk: "Prices were in cents".'"""
    by = f", by {signature['by']}" if signature["by"] else ""
    reason = f': "{signature["reason"]}"' if signature["reason"] else ""
    time = datetime.fromisoformat(signature["time"])
    return f"on {time:%Y-%m-%d at %H:%M} UTC{by}{reason}."


def echo(refused: runs.Run) -> str:
    """The reason to hold a refit that repeats a run which was held or rolled back."""
    cohort, name = CohortFolder.around(refused.uri)
    fate = "is held."
    if promotion := history.rollback(refused):
        fate = f"was rolled back {signed(cohort.signature(promotion))}"
    return f"Its data and settings are those of the run {name}, which {fate}"


def troubles(cohort: CohortFolder) -> Iterator[list[str]]:
    """The lines of each warning about a cohort: of its current run, and of its latest refit."""
    if (current := cohort.current()) and (found := _objection(cohort, current)):
        yield _headed(WENT_LIVE, found)
    newest, latest = next(cohort.runs(), ""), cohort.last_attempt()
    if latest is None or latest.name < newest:
        latest = Attempt(newest, repeats=newest)
    if latest.failure:
        yield [f"The latest refit failed {ago(started(latest.name))}: {latest.failure}"]
    elif (
        latest.repeats
        and not any(promotion.name > latest.name for promotion in cohort.promotions())
        and (found := _objection(cohort, latest.repeats))
        and found.outcome != "warned"
    ):
        yield _headed(f"The latest refit was held {ago(started(latest.name))}.", found)


def cautions(uri: str, run: runs.Run) -> list[str]:
    """What to know before using `run`, which was opened as the run or cohort folder `uri`."""
    if uri != run.uri:
        return [" ".join(lines[:2]) for lines in troubles(CohortFolder(uri))]
    if not RUN_NAME.fullmatch(CohortFolder.around(uri)[1]):  # it was copied out of its cohort
        return [f"This run was held. {' '.join(why)}"] if (why := held_for(run.manifest)) else []
    if not (found := objection(run)):
        return []
    if promotion := history.rollback(run):
        signature = CohortFolder.around(uri)[0].signature(promotion)
        return [f"This run was rolled back {signed(signature)}"]
    fate = "was held" if found.outcome == "held" else "failed checks"
    return [f"This run {fate}. {found.lines[0]}"]


def _objection(cohort: CohortFolder, name: str) -> Objection | None:
    try:
        return objection(runs.open_run(cohort.path(name)))
    except InputError:  # it is damaged or gone, which is told of elsewhere
        return None


def _headed(headline: str, found: Objection) -> list[str]:
    return [f"{headline} {found.lines[0]}", *found.remedies]
