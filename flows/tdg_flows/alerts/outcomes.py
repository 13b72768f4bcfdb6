"""Telling people of a refit that failed or was held: in its cohort's folder, and by `notify`."""

import json
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

from tdg.config import Config
from tdg.errors import InputError
from tdg.refits.standing import still_held_for
from tdg.report.text import printable
from tdg.store.cohorts import Attempt, CohortFolder, new_run_name, read_record
from tdg.store.runs import Run
from tdg.system import files, folders
from tdg_flows.alerts import notifying
from tdg_flows.alerts.notifying import Message
from tdg_tasks.execution.failures import HeldError, plain_message
from tdg_tasks.steps.publishing import Published

_LAST_NOTICE = ".last-notice.json"
_REMINDER_SECONDS = 23 * 3600  # a schedule repeats the same notice daily, not at every refit


@dataclass(frozen=True)
class Alerts:
    """What is done about the outcome of one fit. None of it can make a fit fail."""

    config: Config
    scheduled: bool = False

    @property
    def cohort(self) -> CohortFolder:
        return CohortFolder(files.absolute(files.join(self.config.runs, self.config.title)))

    @contextmanager
    def on_failure(self) -> Iterator[None]:
        began = new_run_name()
        try:
            yield
        except Exception as error:
            self.failed(plain_message(error) or f"Unexpected error: {error!r}", began)
            raise

    def failed(self, reason: str, began: str | None = None) -> None:
        with suppress(OSError, InputError):  # the runs folder may be what failed
            if not self.config.out and (self.scheduled or any(self.cohort.runs())):
                self.cohort.record(Attempt(began or new_run_name(), failure=reason))
        self._tell(Message(self.config.title, "failed", None, reason))

    def passed(self, published: Published) -> Published:
        """`published`, unless the gate held it."""
        title, folder = self.config.title, published.folder
        if reasons := still_held_for(Run(folder, published.manifest)):
            remedy = f"The current run stays. To accept this one: tdg runs promote {folder}"
            text = " ".join([*reasons, remedy])
            self._tell(Message(title, "held", folder, text))
            raise HeldError(f"The refit was held. {text}", published)
        if doubts := gate_warnings(published):
            self._tell(Message(title, "warned", folder, " ".join(doubts)))
        elif self.config.notify:
            with suppress(OSError):
                folders.delete_file(self.cohort.path(_LAST_NOTICE))
        return published

    def warn(self, text: str) -> None:
        with suppress(OSError):
            print(f"tdg: {printable(text)}", file=sys.stderr, flush=True)

    def emit(self, message: Message) -> None:
        """Record the outcome as an event, where there is a server to hear it."""

    def _tell(self, message: Message) -> None:
        self.emit(message)
        if not self.config.notify or self._was_told(message):
            return
        problems = notifying.send(self.config.notify, message)
        for problem in problems:
            self.warn(problem)
        if self.scheduled and not problems:
            notice = json.dumps({"text": message.text, "time": time.time()})
            with suppress(OSError, InputError):
                files.write_bytes(self.cohort.path(_LAST_NOTICE), notice.encode())

    def _was_told(self, message: Message) -> bool:
        with suppress(OSError, InputError):
            last = read_record(self.cohort.path(_LAST_NOTICE)) if self.scheduled else {}
            if last.get("text") == message.text:
                return bool(time.time() - last["time"] < _REMINDER_SECONDS)
        return False


def gate_warnings(published: Published) -> list[str]:
    """What was amiss with a new run that became the current one all the same."""
    if published.unchanged:
        return []
    comparison = published.manifest["comparison"] or {}
    replaced = [comparison["problem"]] if "replaces" in comparison else []
    return [*replaced, *published.manifest["gate"]["reasons"]]
