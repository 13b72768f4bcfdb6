"""Giving up on a request after its `timeout`.

A step cannot be interrupted, so it is left behind. It publishes nothing: see `Job.check_time`.
"""

import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from contextvars import copy_context
from functools import wraps
from typing import Concatenate, ParamSpec, TypeVar

from tdg.config import Limited
from tdg_tasks.execution.failures import TimedOutError

L = TypeVar("L", bound=Limited)
P = ParamSpec("P")
T = TypeVar("T")


def time_limited(workflow: Callable[Concatenate[L, P], T]) -> Callable[Concatenate[L, P], T]:
    @wraps(workflow)
    def limited(request: L, /, *arguments: P.args, **options: P.kwargs) -> T:
        if not request.timeout:
            return workflow(request, *arguments, **options)
        outcome: Future[T] = Future()

        def work() -> None:
            try:
                outcome.set_result(workflow(request, *arguments, **options))
            except BaseException as error:
                outcome.set_exception(error)

        threading.Thread(target=copy_context().run, args=[work], daemon=True).start()
        if not wait([outcome], min(request.seconds_allowed, threading.TIMEOUT_MAX)).done:
            raise TimedOutError.after(request.timeout)
        return outcome.result()

    return limited
