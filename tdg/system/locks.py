"""A lock between the processes and threads of one machine."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

_WAIT_SECONDS = 600


@contextmanager
def locked(file: Path) -> Iterator[None]:
    """Wait for `file`, and hold it. SQLite's lock is portable, and any death releases it."""
    file.parent.mkdir(parents=True, exist_ok=True)
    with closing(sqlite3.connect(file, timeout=_WAIT_SECONDS)) as lock:
        lock.execute("BEGIN EXCLUSIVE")
        yield
