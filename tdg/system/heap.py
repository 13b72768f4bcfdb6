"""Giving freed memory back to the system."""

import ctypes
import sys

import pyarrow as pa


def release_freed() -> None:
    """Arrow and glibc keep what each thread has freed, so stages' peaks would add up."""
    pa.default_memory_pool().release_unused()
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
