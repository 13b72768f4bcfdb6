"""A cohort's folder, `runs/<cohort>`, and which of its runs is the current one.

    <time>-<hash>/                    a run, named by when it started
    .promoted-<time>-<hash>-<run>     at that time someone chose that run; it holds who and why
    .pruning-<run>                    an empty file: that run is being deleted
    .last-attempt.json                the latest refit that wrote no run
    .notice-<hash>-<number>           an empty file: a target of `notify` was told of something

The current run is that of the latest entry among the promotions and the runs that are not held.
Each change is the creation of one file or folder, so it needs no lock and no rename, and a refit
that began before a promotion cannot undo it.
"""

import json
import os
import re
import shlex
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass
from datetime import UTC, datetime, timedelta
from typing import Any

from tdg.system import files, folders

MANIFEST = "manifest.json"
RUN_NAME = re.compile(r"\d{8}T\d{6}\.\d{3}Z-[0-9a-f]+")
PRUNING = ".pruning-"
_PROMOTION = re.compile(rf"\.promoted-({RUN_NAME.pattern})-({RUN_NAME.pattern})")
_LAST_ATTEMPT = ".last-attempt.json"


def new_run_name(after: str | None = None) -> str:
    """`<UTC time>-<short hash>`: later names sort last, and simultaneous ones differ.

    It sorts `after` another name even if that came from a clock that is ahead of this one.
    """
    now = datetime.now(UTC)
    if after:
        now = max(now, started(after) + timedelta(milliseconds=1))
    return run_name_at(now)


def run_name_at(time: datetime) -> str:
    time = time.astimezone(UTC)
    return f"{time:%Y%m%dT%H%M%S}.{time.microsecond // 1000:03}Z-{files.digest(os.urandom(16))[:6]}"


def started(name: str) -> datetime:
    return datetime.strptime(name.partition("-")[0], "%Y%m%dT%H%M%S.%f%z")


def held_for(manifest: Mapping[str, Any]) -> list[str]:
    """Why the gate held a run; nothing if it did not."""
    gate = manifest.get("gate") or {}
    return list(gate.get("reasons") or ["Its record is damaged."]) if gate.get("held") else []


def read_record(uri: str) -> dict[str, Any]:
    """The JSON object in a file; an empty one if that is missing or damaged."""
    try:
        record = json.loads(files.read_bytes(uri).to_pybytes())
    except (FileNotFoundError, PermissionError, ValueError):
        return {}
    return record if isinstance(record, dict) else {}


@dataclass(frozen=True)
class Promotion:
    """At the time in `name`, `run` was made the current run."""

    name: str
    run: str

    @property
    def file(self) -> str:
        return f".promoted-{self.name}-{self.run}"


@dataclass(frozen=True)
class Attempt:
    """A refit that wrote no run: it ended in a `failure`, or it `repeats` the run of that name."""

    name: str
    failure: str | None = None
    repeats: str | None = None


@dataclass(frozen=True)
class CohortFolder:
    """Runs go by their names here. Every answer is read afresh, as others may be writing."""

    uri: str

    @classmethod
    def around(cls, run: str) -> tuple["CohortFolder", str]:
        """The folder that holds the run folder `run`, and the run's name in it."""
        uri, _, name = run.rpartition("/")
        return cls(uri), name

    def path(self, name: str) -> str:
        return files.join(self.uri, name)

    def promote_command(self, run: str) -> str:
        return f"tdg runs promote {shlex.quote(self.path(run))}"

    def runs(self) -> Iterator[str]:
        """The finished runs, newest first."""
        entries = folders.names(self.uri)
        for name in sorted(filter(RUN_NAME.fullmatch, entries), reverse=True):
            if self._is_finished(name, entries):
                yield name

    def promotions(self) -> list[Promotion]:
        return _promotions(folders.names(self.uri))

    def signature(self, promotion: Promotion) -> dict[str, Any]:
        """A promotion's `run`, `time`, `by` and `reason`. Older ones record no person."""
        record = read_record(self.path(promotion.file))
        time = started(promotion.name).isoformat(timespec="seconds")
        return {"run": promotion.run, "time": time, **{k: record.get(k) for k in ("by", "reason")}}

    def current(self, before: str | None = None) -> str | None:
        """The run that `runs/<cohort>` means, leaving out the run `before` and later ones."""
        return next(self.succession(before), None)

    def succession(self, before: str | None = None) -> Iterator[str]:
        """The current run, then those that were current before it and were not rolled back."""
        entries = folders.names(self.uri)
        choices = {name: name for name in filter(RUN_NAME.fullmatch, entries)}
        choices |= {promotion.name: promotion.run for promotion in _promotions(entries)}
        for name, run in sorted(choices.items(), reverse=True):
            if (before and run >= before) or not self._is_finished(run, entries):
                continue
            is_promotion = name != run
            if is_promotion or not self.held_for(run):
                yield run
                before = run

    def held_for(self, run: str) -> list[str]:
        """A damaged run counts as not held, so that opening it tells of the damage."""
        return held_for(read_record(files.join(self.uri, run, MANIFEST)))

    def last_attempt(self) -> Attempt | None:
        try:
            return Attempt(**read_record(self.path(_LAST_ATTEMPT)))
        except TypeError:
            return None

    def record(self, attempt: Attempt) -> None:
        """Keep `attempt`, unless one that began later has been recorded."""
        if (last := self.last_attempt()) and attempt.name < last.name < new_run_name():
            return
        files.write_bytes(self.path(_LAST_ATTEMPT), json.dumps(asdict(attempt)).encode())

    def _is_finished(self, run: str, entries: set[str]) -> bool:
        present = folders.names(self.path(run))
        if MANIFEST in present:
            return True
        # Any other folder that lacks its manifest is a damaged run, which must not be passed over.
        return bool(present) and folders.UNFINISHED not in present and PRUNING + run not in entries


def _promotions(entries: set[str]) -> list[Promotion]:
    matches = filter(None, map(_PROMOTION.fullmatch, sorted(entries)))
    return [Promotion(*match.groups()) for match in matches]
