"""The libraries that only some formats need."""

from importlib import import_module
from typing import Any

from tdg.errors import InputError


def library(module: str, extra: str, files: str) -> Any:
    """The `module` that reads these `files`, or an error that says how to install it."""
    try:
        return import_module(module)
    except ImportError:
        raise InputError(f"{files} need an extra: pip install '.[{extra}]'.") from None
