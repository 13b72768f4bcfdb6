"""Progress on long work: live bars on a terminal, an occasional line in a log."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from tdg.report.text import printable
from tdg_flows.console import stopping
from tdg_flows.console.terminal import say
from tdg_tasks.execution import progress

_LINE_SECONDS = 10


class _Bars(progress.Display):
    def __init__(self) -> None:
        from rich import progress as bars
        from rich.console import Console

        self.bars = bars.Progress(
            bars.TextColumn("{task.description}", markup=False),
            bars.BarColumn(),
            bars.TaskProgressColumn(),
            bars.TimeElapsedColumn(),
            console=Console(stderr=True),
            transient=True,
            redirect_stdout=False,
            redirect_stderr=False,
        )
        self.ids: dict[str, bars.TaskID] = {}
        self.bars.start()

    def start(self, label: str) -> None:
        self.ids[label] = self.bars.add_task(printable(label), total=None)

    def advance(self, label: str, fraction: float) -> None:
        if label in self.ids:
            self.bars.update(self.ids[label], total=1.0, completed=min(fraction, 0.99))

    def finish(self, label: str) -> None:
        if label in self.ids:
            self.bars.remove_task(self.ids.pop(label))

    def close(self) -> None:
        self.bars.stop()


class _Lines(progress.Display):
    def __init__(self) -> None:
        self.running: dict[str, float | None] = {}
        self.closed = threading.Event()
        threading.Thread(target=self._report, daemon=True).start()

    def start(self, label: str) -> None:
        self.running[label] = None

    def advance(self, label: str, fraction: float) -> None:
        self.running[label] = fraction

    def finish(self, label: str) -> None:
        self.running.pop(label, None)

    def close(self) -> None:
        self.closed.set()

    def _report(self) -> None:
        began = time.monotonic()
        while not self.closed.wait(_LINE_SECONDS):
            for label, fraction in list(self.running.items())[:1]:
                done = "" if fraction is None else f", {fraction:.0%}"
                say(f"[{time.monotonic() - began:.0f} s] {label}{done}")


@contextmanager
def showing_progress() -> Iterator[progress.Display]:
    display = _Bars() if sys.stderr.isatty() else _Lines()
    silent, progress.display = progress.display, display
    try:
        with stopping.on_stop(display.close):
            yield display
    finally:
        progress.display = silent
        display.close()
