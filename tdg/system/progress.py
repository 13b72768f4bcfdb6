"""One progress bar for work in several parts."""

from contextlib import AbstractContextManager

from tdg.system import runtime


def progress_between(start: float, end: float) -> AbstractContextManager[None]:
    """Work inside moves the bar from `start` to `end`, as it reports from 0 to 1."""
    report = runtime.current().progress
    return runtime.using(progress=lambda done: report(start + (end - start) * done))
