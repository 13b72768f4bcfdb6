"""Where passes over rows run, where rows are kept and who hears of progress.

None of this changes a result, so it stays out of the stages' arguments and their cache keys.
"""

import math
import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from functools import cache
from threading import Lock
from typing import Any, ClassVar, TypeVar

from threadpoolctl import LibController, OpenBLASController, ThreadpoolController

from tdg.system import cgroups

Item = TypeVar("Item")
T = TypeVar("T")
Mapper = Callable[[Callable[[Any], Any], Sequence[Any]], Iterable[Any]]
THREADS = 4  # at most: each holds one batch of rows, and passes are bound by memory traffic


def cores() -> int:
    """The cores that this process may use, by its affinity and its container's quota."""
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return math.ceil(min(usable or 1, cgroups.cpu_limit()))


def memory() -> int:
    """The bytes that this process may use: the machine's, or its container's limit."""
    import psutil

    return int(min(psutil.virtual_memory().total, cgroups.memory_limit()))


@cache
def _libraries() -> list[LibController]:
    import scipy.linalg  # noqa: F401  (SciPy ships a BLAS of its own, which must be loaded first)

    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


def _is_per_thread(library: LibController) -> bool:
    """Whether a limit holds for the thread that sets it, and not for the whole process."""
    if library.internal_api == "openblas":
        return bool(library.threading_layer == "openmp")
    return bool(library.internal_api == "mkl")


def _set_threads(threads: dict[LibController, int]) -> dict[LibController, int]:
    """Set each library's number of threads, and return the numbers they had.

    threadpoolctl ignores every thread but the one that first set OpenBLAS's number. The thread
    that leaves last is seldom the one that entered first, so that claim is given up each time.
    """
    before = {library: library.num_threads for library in threads}
    for library, number in threads.items():
        if number != before[library]:
            OpenBLASController.clear_controlling_thread(force=True)
            library.set_num_threads(number)
            OpenBLASController.clear_controlling_thread()
    return before


class OneBlasThread:
    """Holds BLAS to one thread while any thread of the process is inside.

    tdg runs blocks of rows and folds side by side instead. BLAS threads on top of those would
    oversubscribe the cores, and their number would change the last digits of a result.
    """

    _lock = Lock()
    _inside = 0
    _shared: ClassVar[dict[LibController, int]] = {}  # what the last thread to leave restores
    allowed = 1  # the threads BLAS had before, which is how users say how many cores to use

    def __enter__(self) -> int:
        with self._lock:
            self._own = _set_threads({lib: 1 for lib in _libraries() if _is_per_thread(lib)})
            if OneBlasThread._inside == 0:
                shared = _set_threads({lib: 1 for lib in _libraries() if lib not in self._own})
                threads = (shared | self._own).values()
                OneBlasThread._shared = shared
                OneBlasThread.allowed = min(max(threads, default=THREADS), cores())
            OneBlasThread._inside += 1
        return OneBlasThread.allowed

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            _set_threads(self._own)
            OneBlasThread._inside -= 1
            if OneBlasThread._inside == 0:
                _set_threads(OneBlasThread._shared)


def on_one_blas_thread(function: Callable[[Item], T], item: Item) -> T:
    with OneBlasThread():
        return function(item)


def threaded(function: Callable[[Item], T], items: Sequence[Item]) -> Iterator[T]:
    """`map` on this machine's cores, in order, with few results waiting at a time."""
    with OneBlasThread() as allowed:
        threads = min(allowed, THREADS, len(items))
        if threads <= 1:
            yield from map(function, items)
            return
        with ThreadPoolExecutor(threads) as pool:
            waiting: deque[Future[T]] = deque()
            for item in items:
                waiting.append(pool.submit(on_one_blas_thread, function, item))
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
