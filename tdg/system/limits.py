"""Sizes beyond which tdg refuses to start, checked before anything large is allocated."""

import math
from collections.abc import Sequence

from tdg.errors import InputError
from tdg.system import runtime

LEVELS = 3_000  # over all group columns together
CELLS = 250_000  # every combination of levels, seen or not
FEATURES = 2_000_000  # after encoding
CATEGORIES = 1_000  # of one feature, unless it is declared categorical
DECLARED_CATEGORIES = 20_000
GRAM_BYTES = 1 << 28  # for the cells' Gram matrices; bounds the support that screening keeps
_GRAM_COLUMNS = 1_000  # the later stages take time cubic in the support
_BYTES_PER_MOMENT = 96  # for each cell and feature: about twelve float64 arrays are held at once

_USUAL_CAUSE = "A continuous or identifier column as a group is the usual cause: bin or drop it."


def check_levels(names: Sequence[str], levels: Sequence[int]) -> None:
    sizes = " × ".join(f"{name!r} ({size:,})" for name, size in zip(names, levels, strict=True))
    if sum(levels) > LEVELS:
        raise InputError(
            f"The group columns have at least {sum(levels):,} levels, {sizes}; the limit is "
            f"{LEVELS:,}. {_USUAL_CAUSE}"
        )
    if math.prod(levels) > CELLS:
        raise InputError(
            f"The group columns make at least {math.prod(levels):,} cells, {sizes}; the limit is "
            f"{CELLS:,}. {_USUAL_CAUSE}"
        )


def check_features(features: int, observed: int) -> None:
    if features > FEATURES:
        raise InputError(
            f"There are {features:,} encoded features; the limit is {FEATURES:,}. "
            "Choose fewer with 'features' or 'exclude'."
        )
    check_memory(
        _BYTES_PER_MOMENT * features * observed,
        f"{observed:,} observed cells with {features:,} features",
        "Choose fewer features, or group columns with fewer levels.",
    )


def check_memory(size: float, what: str, remedy: str) -> None:
    total = runtime.memory()
    if size > total:
        raise InputError(
            f"{what} need an estimated {size / 1e9:,.1f} GB of memory, and this machine or "
            f"container has {total / 1e9:,.1f} GB. {remedy}"
        )


def gram_columns(cells: int) -> int:
    """The most columns whose Gram matrices, one for each of `cells`, fit the budget."""
    return min(_GRAM_COLUMNS, math.isqrt(GRAM_BYTES // (8 * cells)))
