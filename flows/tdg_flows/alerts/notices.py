"""What a cohort's targets have been told, so that refits which overlap or repeat tell it once.

Whoever creates the next numbered file of a notice sends it, so two processes cannot both do so.
"""

from contextlib import suppress

from tdg.errors import InputError
from tdg.store.cohorts import CohortFolder
from tdg.system import files, folders

_PREFIX = ".notice-"


def claim(cohort: CohortFolder, topic: str, target: int, since: float) -> bool:
    """Whether to tell a target of `topic` now: not if anyone has after the time `since`."""
    prefix = _prefix(topic, target)
    with suppress(OSError, InputError, ValueError):  # better twice than never
        told = [file for file in folders.children(cohort.uri) if file.base_name.startswith(prefix)]
        if any(file.mtime_ns / 1e9 >= since for file in told):
            return False
        last = max((int(file.base_name.removeprefix(prefix)) for file in told), default=0)
        if not files.create(cohort.path(f"{prefix}{last + 1}")):
            return False
        for name in folders.names(cohort.uri):
            is_about_another = name.startswith(_PREFIX) and not name.startswith(_prefix(topic))
            if is_about_another or name == f"{prefix}{last}":
                folders.delete_file(cohort.path(name))
    return True


def withdraw(cohort: CohortFolder, topic: str, target: int) -> None:
    """Forget a notice that could not be delivered."""
    _forget(cohort, _prefix(topic, target))


def clear(cohort: CohortFolder) -> None:
    """Forget every notice, as all is well again."""
    _forget(cohort, _PREFIX)


def _prefix(topic: str, target: int | None = None) -> str:
    start = f"{_PREFIX}{files.digest(topic.encode(errors='replace'))[:12]}-"
    return start if target is None else f"{start}{target}-"


def _forget(cohort: CohortFolder, prefix: str) -> None:
    with suppress(OSError, InputError):
        for name in folders.names(cohort.uri):
            if name.startswith(prefix):
                folders.delete_file(cohort.path(name))
