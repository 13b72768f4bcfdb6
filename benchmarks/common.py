"""What the benchmarks share: printing tables, and running draws side by side."""

import multiprocessing
import os
import warnings
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import Any

from threadpoolctl import threadpool_limits

from tdg import TdgWarning

warnings.simplefilter("ignore", TdgWarning)


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """A Markdown table, a row at a time as each is measured."""
    print(f"\n{title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        cells = (f"{value:.3f}" if isinstance(value, float) else str(value) for value in row)
        print(f"| {' | '.join(cells)} |", flush=True)


def _one_thread() -> None:
    import scipy.linalg  # noqa: F401

    threadpool_limits(1)


def side_by_side(function: Callable[..., Any], *arguments: Iterable[Any]) -> list[Any]:
    """`map` with a process for each core."""
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(os.cpu_count(), context, _one_thread) as pool:
        return list(pool.map(function, *arguments))
