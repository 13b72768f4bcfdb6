"""Which failures are worth another try, and what to tell people about each."""

import errno
import os
import re
import shlex
import sys
from typing import Any

from tdg.errors import NO_ROOM, InputError

FAILED, MISTAKE, HELD = 1, 2, 3  # exit statuses, the gravest first
RETRY_DELAYS = (1.0, 2.0, 4.0)
_IN_CACHE = re.compile(r"(.+)/(?:objects|entries|scratch)/[0-9a-f]{32}\b.*")
NO_WORKERS = "no workers"  # the reason for which tdg cancels a run's futures on Dask
_LASTING = (errno.EROFS, errno.ENAMETOOLONG, *NO_ROOM)
_BAD_PATH = (
    FileExistsError, FileNotFoundError, IsADirectoryError, NotADirectoryError, PermissionError,
)  # fmt: skip


class InputChangedError(InputError):
    """The data changed while it was being read. Whoever writes it may have finished by now."""


class OperationError(Exception):
    """A failure around tdg, such as a server that is down. The message says what to do."""


class TimedOutError(OperationError):
    """A run took longer than its `timeout`. One of its steps may still be at work."""

    @classmethod
    def after(cls, timeout: str | None) -> "TimedOutError":
        return cls(
            f"The run timed out: it took longer than its 'timeout' of {timeout}. Finished stages "
            "are cached, so run it again, with a longer timeout if it needs one."
        )


class HeldError(Exception):
    """The gate held a refit. `published` is its run, unless a batch of them is meant."""

    def __init__(self, message: str, published: Any = None) -> None:
        super().__init__(message)
        self.published = published


def exit_status(error: BaseException) -> int:
    if isinstance(error, HeldError):
        return HELD
    return MISTAKE if isinstance(error, InputError) else FAILED


def is_transient(error: object) -> bool:
    """Whether the same step may succeed if it is simply tried again."""
    if isinstance(error, OSError):
        return not isinstance(error, _BAD_PATH) and error.errno not in _LASTING
    return isinstance(error, InputChangedError)


def plain_message(error: BaseException) -> str | None:
    """The one message for a failure that people can remedy; None for a bug."""
    again = "run the same command again; finished stages are cached."
    if isinstance(error, InputError | OperationError | HeldError):
        return str(error)
    if loss := _dask_loss(error):
        return f"{loss} Bring the cluster back, or leave out 'dask', and {again}"
    if isinstance(error, OSError) and error.errno in NO_ROOM:
        return f"{_no_room(error)}, and {again}"
    if isinstance(error, OSError):
        return (
            f"Could not read or write a file: {str(error).rstrip('.')}. Put that right and {again}"
        )
    if isinstance(error, MemoryError):
        return f"Out of memory. Choose fewer features or a larger machine, and {again}"
    return None


def _no_room(error: OSError) -> str:
    """Only a cache that is itself out of room is worth pruning."""
    path = str(error.filename or "")
    text = f"The disk is full: cannot write {path or 'a file'} ({os.strerror(error.errno or 0)})."
    if cache := _IN_CACHE.fullmatch(path):
        command = f"tdg cache prune --max-size 1GB --cache {shlex.quote(cache[1])}"
        return f"{text} Free some space, for instance with `{command}`"
    return f"{text} Free some space on that disk"


def _dask_loss(error: BaseException) -> str | None:
    if "distributed" not in sys.modules:
        return None
    from distributed import KilledWorker
    from distributed.client import ClosedClientError, FutureCancelledError
    from distributed.comm.core import CommClosedError

    if isinstance(error, KilledWorker):
        return "Every Dask worker that tried a stage died, perhaps for lack of memory."
    if isinstance(error, FutureCancelledError) and error.reason == NO_WORKERS:
        return error.msg
    if isinstance(error, FutureCancelledError | ClosedClientError | CommClosedError):
        return "The connection to the Dask scheduler was lost."
    return None
