"""Choosing a cohort's current run by hand, and deleting the runs that are no longer wanted.

The two may race. Each writes its own file first and then looks for the other's, so at least one
of them sees the conflict and gives way: a run is never both promoted and deleted.
"""

import getpass
import json
import platform
from collections.abc import Collection
from datetime import UTC, datetime

from tdg.errors import InputError, listing
from tdg.store import runs
from tdg.store.cohorts import (
    MANIFEST,
    PRUNING,
    RUN_NAME,
    CohortFolder,
    Promotion,
    new_run_name,
    started,
)
from tdg.system import files, folders


def promote(uri: str, reason: str | None = None) -> runs.Run:
    """Make the run in the folder `uri` its cohort's current run, and record who did and why."""
    run = runs.open_run(uri)
    cohort, name = CohortFolder.around(files.absolute(uri))
    if not RUN_NAME.fullmatch(name):
        raise InputError(
            f"{uri} is not one of a cohort's runs. Give a folder runs/<cohort>/<run>, "
            "as `tdg runs list` shows them."
        )
    run.verify()
    run.model()  # refuses an evaluation
    latest = max([next(cohort.runs(), name), *(earlier.name for earlier in cohort.promotions())])
    made = Promotion(new_run_name(after=latest), name)
    promotion = cohort.path(made.file)
    signature = cohort.signature(made) | {"by": _whoever(), "reason": reason}
    files.write_bytes(promotion, json.dumps(signature).encode())
    if PRUNING + name in folders.names(cohort.uri) or MANIFEST not in folders.names(run.uri):
        folders.delete_file(promotion)
        raise InputError(f"{uri} is being pruned, so it cannot be promoted. Choose another run.")
    return run


def _whoever() -> str:
    try:
        user = getpass.getuser()
    except (OSError, KeyError):  # a container's user may have no name
        user = "unknown"
    return f"{user}@{platform.node()}"


def expired(cohort: CohortFolder, keep: int | None, max_seconds: float) -> list[str]:
    """The runs beyond the newest `keep` or older than `max_seconds`, but for the current one."""
    now, names = datetime.now(UTC), list(cohort.runs())
    surplus = set() if keep is None else set(names[keep:])
    old = {name for name in names if (now - started(name)).total_seconds() > max_seconds}
    return sorted((surplus | old) - {cohort.current()})


def obstacle(cohort: CohortFolder, name: str) -> str | None:
    """Why a run is not tdg's to delete, if it is not."""
    if foreign := runs.foreign_files(cohort.path(name)):
        return f"It holds files that no readable manifest lists: {listing(sorted(foreign), 3)}."
    return None


def prune(cohort: CohortFolder, names: Collection[str]) -> list[str]:
    """Delete these runs, and finish any deletion that was interrupted. Returns those that went."""
    folders.sweep(cohort.uri)
    marks = (entry for entry in folders.names(cohort.uri) if entry.startswith(PRUNING))
    interrupted = filter(RUN_NAME.fullmatch, (mark.removeprefix(PRUNING) for mark in marks))
    wanted = {*interrupted, *(name for name in names if not obstacle(cohort, name))}
    return [name for name in sorted(wanted) if _delete_unless_current(cohort, name)]


def _delete_unless_current(cohort: CohortFolder, name: str) -> bool:
    files.write_bytes(cohort.path(PRUNING + name), b"")
    may_go = cohort.current() != name
    if may_go:
        folders.delete_file(files.join(cohort.path(name), MANIFEST))
        folders.delete_folder(cohort.path(name))
        for promotion in cohort.promotions():
            if promotion.run == name:
                folders.delete_file(cohort.path(promotion.file))
    folders.delete_file(cohort.path(PRUNING + name))
    return may_go
