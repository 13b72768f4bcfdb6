"""Ending a command at once, with nothing left behind.

A stage may be deep in linear algebra on another thread, where it cannot be interrupted. It need
not be: the cache and the run folders survive a process that ends at any instant.
"""

import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import NoReturn

_cleanups: list[Callable[[], object]] = []
_stopping = threading.Lock()


@contextmanager
def on_stop(cleanup: Callable[[], object]) -> Iterator[None]:
    """Have `stop_now` call `cleanup`, for the duration."""
    _cleanups.append(cleanup)
    try:
        yield
    finally:
        _cleanups.remove(cleanup)


def signals() -> list[signal.Signals]:
    """The signals that ask to stop. A closed terminal is one, except under `nohup`."""
    hangs_up = hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN
    return [signal.SIGINT, signal.SIGTERM, *([signal.SIGHUP] if hangs_up else [])]


def stop_on_signals() -> None:
    def stop(number: int, frame: object) -> None:
        if not _stopping.locked():
            stop_now("Stopped. Finished stages are cached for the next run.", 128 + number)

    for number in signals():
        signal.signal(number, stop)


def stop_now(message: str | None, status: int) -> NoReturn:
    """Clean up, end every child process, print `message` and exit, from any thread."""
    _stopping.acquire()  # never released: the first caller decides how the process ends
    for cleanup in reversed(_cleanups.copy()):
        with suppress(Exception):
            cleanup()
    _kill_children()
    with suppress(Exception):
        sys.stdout.flush()
        if message:
            print(f"tdg: {message}", file=sys.stderr, flush=True)
    os._exit(status)


def _kill_children() -> None:
    if not {"subprocess", "multiprocessing"} & sys.modules.keys():
        return
    import psutil

    children = psutil.Process().children(recursive=True)
    for child in children:
        with suppress(psutil.Error):
            child.kill()
    psutil.wait_procs(children, timeout=1)
