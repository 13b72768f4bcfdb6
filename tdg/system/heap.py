"""Giving freed memory back to the system, and sparing Python's collector."""

import ctypes
import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager

import pyarrow as pa


def release_freed() -> None:
    """Arrow and glibc keep what each thread has freed, so stages' peaks would add up."""
    pa.default_memory_pool().release_unused()
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


@contextmanager
def uncollected() -> Iterator[None]:
    """For work that makes many small objects without cycles, and would set off collections."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()
