"""Telling people of a refit that failed or was held: in its cohort's folder, and by `notify`."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from pathlib import Path

from tdg.config import Config
from tdg.errors import InputError
from tdg.refits import standing
from tdg.report.text import printable
from tdg.store.cohorts import Attempt, CohortFolder, run_name_at
from tdg.store.runs import Run
from tdg.system import files, folders
from tdg_flows.alerts import notices, notifying
from tdg_flows.alerts.notifying import Message
from tdg_tasks.execution.failures import HeldError, plain_message
from tdg_tasks.steps.publishing import Published

_REMINDER = timedelta(hours=23)  # a schedule repeats the same notice daily, not at every refit


@dataclass(frozen=True)
class Alerts:
    """What is done about the outcome of one fit. None of it can make a fit fail.

    `page` is the address of the fit's page in the Prefect UI, if it has one that lasts.
    """

    config: Config
    scheduled: bool = False
    page: str | None = None
    began: datetime = field(default_factory=lambda: datetime.now(UTC))

    @property
    def cohort(self) -> CohortFolder:
        return CohortFolder(files.absolute(files.join(self.config.runs, self.config.title)))

    @contextmanager
    def on_failure(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self.failed(plain_message(error) or f"Unexpected error: {error!r}")
            raise

    def failed(self, reason: str) -> None:
        with suppress(OSError, InputError):  # the runs folder may be what failed
            folders.sweep(self.cohort.uri)
            if not self.config.out and (self.scheduled or any(self.cohort.runs())):
                self.cohort.record(Attempt(run_name_at(self.began), failure=reason))
        self._tell("failed", None, [reason], topic=reason)

    def passed(self, published: Published) -> list[str]:
        """What was amiss with a run that went live. One that did not raises `HeldError`."""
        folder, model = published.folder, published.manifest["model_key"]
        found = None if self.config.out else standing.objection(Run(folder, published.manifest))
        if found and found.outcome != "warned":
            self._tell("held", folder, found.lines, topic=f"{found.outcome} {model}")
            raise HeldError("The refit was held. " + "\n".join(found.lines), published)
        if published.unchanged and found:  # which was told of when it went live
            return []
        comparison = {} if published.unchanged else published.manifest["comparison"] or {}
        doubts = [comparison["problem"]] if "replaces" in comparison else []
        if found:
            doubts = [f"{standing.WENT_LIVE} {found.lines[0]}", *found.remedies]
        if doubts:
            self._tell("warned", folder, doubts, topic=f"warned {model}")
        elif self.config.notify:
            notices.clear(self.cohort)
        return doubts

    def warn(self, text: str) -> None:
        with suppress(OSError):
            print(f"tdg: {printable(text)}", file=sys.stderr, flush=True)

    def emit(self, message: Message) -> None:
        """Record the outcome as an event, where there is a server to hear it."""

    def _tell(self, outcome: str, folder: str | None, lines: list[str], topic: str) -> None:
        """A target is passed over if it heard of the same `topic` while this fit ran."""
        link = self.page or (folder and _report_link(folder))
        text = "\n".join([*lines, *([f"See {link}"] if link else [])])
        message = Message(self.config.title, outcome, folder, text, link)
        self.emit(message)
        since = (self.began - self.scheduled * _REMINDER).timestamp()
        for number, target in enumerate((self.config.notify or "").split()):
            if self.config.out or notices.claim(self.cohort, topic, number, since):
                for problem in notifying.send(target, message):
                    notices.withdraw(self.cohort, topic, number)
                    self.warn(problem)


def _report_link(folder: str) -> str:
    report = files.join(folder, "report.html")
    return report if files.is_remote(report) else Path(report).as_uri()
