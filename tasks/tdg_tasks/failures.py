"""Which failures are worth another try, and what to tell people about each."""

import errno
import os

from tdg.errors import InputError

RETRY_DELAYS = (1.0, 2.0, 4.0)
_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_LASTING = (errno.EROFS, errno.ENAMETOOLONG, *_FULL)
_BAD_PATH = (
    FileExistsError, FileNotFoundError, IsADirectoryError, NotADirectoryError, PermissionError,
)  # fmt: skip


class InputChangedError(InputError):
    """The data changed while it was being read. Whoever writes it may have finished by now."""


class OperationError(Exception):
    """A failure around tdg, such as a server that is down. The message says what to do."""


def is_transient(error: object) -> bool:
    """Whether the same step may succeed if it is simply tried again."""
    if isinstance(error, OSError):
        return not isinstance(error, _BAD_PATH) and error.errno not in _LASTING
    return isinstance(error, InputChangedError)


def plain_message(error: BaseException) -> str | None:
    """The one message for a failure that people can remedy; None for a bug."""
    again = "run the same command again; finished stages are cached."
    if isinstance(error, InputError | OperationError):
        return str(error)
    if isinstance(error, OSError) and error.errno in _FULL:
        return (
            f"The disk is full ({os.strerror(error.errno)}). Free some space, for instance with "
            f"`tdg cache prune --max-size 1GB`, and {again}"
        )
    if isinstance(error, OSError):
        return (
            f"Could not read or write a file: {str(error).rstrip('.')}. Put that right and {again}"
        )
    if isinstance(error, MemoryError):
        return f"Out of memory. Choose fewer features or a larger machine, and {again}"
    return None
