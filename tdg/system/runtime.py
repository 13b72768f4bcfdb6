"""Where passes over rows run, where rows are kept and who hears of progress.

None of this changes a result, so it stays out of the stages' arguments and their cache keys.
"""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from functools import cache
from threading import Lock
from typing import Any, ClassVar

from threadpoolctl import ThreadpoolController

Mapper = Callable[[Callable[[Any], Any], Sequence[Any]], Iterable[Any]]
THREADS = 4  # at most: each holds one batch of rows, and passes are bound by memory traffic


@cache
def _libraries() -> Any:
    import scipy.linalg  # noqa: F401  (SciPy ships a BLAS of its own, which must be loaded first)

    return ThreadpoolController().select(user_api="blas")


class OneBlasThread:
    """Holds BLAS to one thread while any thread of the process is inside.

    tdg runs blocks of rows and folds side by side instead. BLAS threads on top of those would
    oversubscribe the cores, and their number would change the last digits of a result.
    """

    _lock = Lock()
    _inside = 0
    _limit: ClassVar[Any] = None
    allowed = 1  # the threads BLAS had before, which is how users say how many cores to use

    def __enter__(self) -> int:
        with self._lock:
            if OneBlasThread._inside == 0:
                threads = [library.num_threads for library in _libraries().lib_controllers]
                OneBlasThread.allowed = max(threads, default=os.cpu_count() or 1)
                OneBlasThread._limit = _libraries().limit(limits=1)
            OneBlasThread._inside += 1
        return OneBlasThread.allowed

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            OneBlasThread._inside -= 1
            if OneBlasThread._inside == 0:
                OneBlasThread._limit.restore_original_limits()


def threaded(function: Callable[[Any], Any], items: Sequence[Any]) -> Iterator[Any]:
    """`map` on this machine's cores, in order, with few results waiting at a time."""
    with OneBlasThread() as allowed:
        threads = min(allowed, THREADS, len(items))
        if threads <= 1:
            yield from map(function, items)
            return
        with ThreadPoolExecutor(threads) as pool:
            waiting: deque[Future[Any]] = deque()
            for item in items:
                waiting.append(pool.submit(function, item))
                if len(waiting) > threads:
                    yield waiting.popleft().result()
            while waiting:
                yield waiting.popleft().result()


@dataclass(frozen=True)
class Runtime:
    """`mapper` applies a picklable function to references and yields the results in order.

    `shelf` is the folder for encoded rows; without one they stay in memory. `progress` hears the
    fraction of the current stage that is done.
    """

    mapper: Mapper = threaded
    shelf: str | None = None
    progress: Callable[[float], None] = lambda fraction: None


_DEFAULT = Runtime()
_current = ContextVar("tdg_runtime", default=_DEFAULT)


def current() -> Runtime:
    return _current.get()


@contextmanager
def using(**changes: Any) -> Iterator[None]:
    """Change fields of the current `Runtime` for the duration."""
    token = _current.set(replace(current(), **changes))
    try:
        yield
    finally:
        _current.reset(token)
