"""What became of a cohort's runs: which were held, rolled back or accepted, and which repeat."""

import posixpath
from collections.abc import Iterator
from contextlib import suppress
from datetime import datetime
from itertools import islice
from typing import Any

from tdg.errors import InputError
from tdg.store import runs
from tdg.store.cohorts import CohortFolder, Promotion, held_for, started
from tdg.store.runs import Manifest

_REMEMBERED = 100  # newest runs that a refit is matched against; on S3 each costs requests
_NOT_THE_MODELS = {
    "data",
    "subject_features",
    "cell_features",
    "schedule",
    "timezone",
}  # among the settings


def is_accepted(run: runs.Run) -> bool:
    """Whether someone has ever promoted the run."""
    cohort, name = CohortFolder.around(run.uri)
    return any(promotion.run == name for promotion in cohort.promotions())


def is_held(run: runs.Run) -> bool:
    return bool(held_for(run.manifest)) and not is_accepted(run)


def failed_checks(run: runs.Run) -> list[str]:
    """The gate's reasons against a run, held or not, unless someone has accepted the run since."""
    reasons = (run.manifest.get("gate") or {}).get("reasons")
    return list(reasons) if reasons and not is_accepted(run) else []


def rollback(run: runs.Run) -> Promotion | None:
    """The promotion that went back from the run to an earlier one, unless it was undone."""
    cohort, name = CohortFolder.around(run.uri)
    written = datetime.fromisoformat(run.manifest["created"])
    for promotion in reversed(cohort.promotions()):
        if promotion.run == name:
            break
        if promotion.run < name < promotion.name and written <= started(promotion.name):
            return None if is_held(run) else promotion
    return None


def is_refused(run: runs.Run) -> bool:
    """Whether the run is held or was rolled back."""
    return is_held(run) or rollback(run) is not None


def recent(cohort: CohortFolder) -> Iterator[runs.Run]:
    """The current run and then the newest ones, but for those whose manifest cannot be read."""
    names = filter(None, [cohort.current(), *islice(cohort.runs(), _REMEMBERED)])
    for name in dict.fromkeys(names):
        with suppress(InputError):
            yield runs.open_run(cohort.path(name))


def same_data(one: Manifest, other: Manifest) -> bool:
    """Whether two runs read the same bytes. A file's name is no matter, but a partition's is."""
    contents = [
        sorted((posixpath.dirname(file), digest) for file, digest in run.get("inputs", {}).items())
        for run in (one, other)
    ]
    return contents[0] == contents[1]


def changed_settings(before: Manifest, after: Manifest) -> dict[str, list[Any]]:
    """[before, after] for each setting that two runs both record, and in which they differ."""
    old, new = before.get("settings", {}), after.get("settings", {})
    return {key: [old[key], new[key]] for key in sorted(old.keys() & new) if old[key] != new[key]}


def same_request(one: Manifest, other: Manifest) -> bool:
    """Whether two runs have the same data and settings, under whatever version of tdg."""
    return (
        "settings" in one
        and same_data(one, other)
        and changed_settings(one, other).keys() <= _NOT_THE_MODELS
    )


def repeated(cohort: CohortFolder, model_key: str, held: bool) -> runs.Run | None:
    """The intact run that a scheduled refit with this model would only write again.

    That is the current run, one that was rolled back or, if the refit is `held`, a held one.
    """
    current = cohort.current()
    for run in recent(cohort):
        if run.manifest.get("model_key") != model_key or runs.damage(run.uri):
            continue
        if CohortFolder.around(run.uri)[1] == current or rollback(run) or (held and is_held(run)):
            return run
    return None
