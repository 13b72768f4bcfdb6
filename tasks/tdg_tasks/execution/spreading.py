"""Spreading a stage's passes over rows across Dask workers."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, TypeVar
from uuid import uuid4

from tdg.system import runtime

Item = TypeVar("Item")
T = TypeVar("T")


def over_workers(stage: str, function: Callable[[Item], T], items: Sequence[Item]) -> Iterator[T]:
    """`map` from inside a Dask task, in order, with few results waiting at a time."""
    from distributed import worker_client

    if len(items) <= 1:
        yield from map(function, items)
        return
    with worker_client() as client:  # gives this task's thread back to the worker while it waits
        window = 2 * max(1, sum(client.nthreads().values()))
        waiting: deque[Any] = deque()
        for item in items:
            call = partial(runtime.on_one_blas_thread, function, item)
            waiting.append(client.submit(call, key=f"{stage}_pass-{uuid4().hex}"))
            if len(waiting) > window:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
