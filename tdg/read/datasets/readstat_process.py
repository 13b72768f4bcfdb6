"""The calls of pyreadstat, in a process of their own: a damaged file can crash its C library.

The process reads a pickled `Request` from its input, and leaves its answer in the file `out`.
"""

import os
import pickle
import subprocess
import sys
import tempfile
from collections import defaultdict
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import pyarrow as pa

_CHUNK_VALUES = 1 << 22  # that are Python objects at one time


class Request(NamedTuple):
    """A file of pyreadstat's `kind`, the `settings` to read it with, and SAS's value labels."""

    path: str
    kind: str
    settings: dict[str, object]
    catalog: str | None
    most_values: int


class Content(NamedTuple):
    """The `columns`, and the attributes of pyreadstat's description of the file."""

    columns: dict[str, pa.Array]
    described: dict[str, Any]


def read_apart(request: Request) -> Content | int | str:
    """The content; or its number of values if that is too many; or why it cannot be read."""
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder, "answer")
        done = subprocess.run(
            [sys.executable, "-P", __file__, out],
            input=pickle.dumps(tuple(request)),
            capture_output=True,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
        )
        if done.returncode == 1:  # Python's own failure, which is no fault of the file
            raise RuntimeError(done.stderr.decode(errors="replace"))
        if done.returncode:
            return "reading it crashed or ran out of memory"
        with out.open("rb") as file:
            answer = pickle.load(file)
    return Content(*answer) if isinstance(answer, tuple) else answer


def _read(pyreadstat: Any, request: Request) -> tuple[object, ...] | int:
    function = getattr(pyreadstat, f"read_{request.kind}")
    read = partial(function, request.path, output_format="dict", **request.settings)
    described = read(metadataonly=True)[1]
    width, stated = max(len(described.column_names), 1), max(described.number_rows or 0, 0)
    chunks, rows, step = defaultdict(list), 0, 1 + _CHUNK_VALUES // width
    while True:
        lists, described = read(row_offset=rows, row_limit=step)
        for name, values in lists.items():
            chunks[name].append(pa.array(values, from_pandas=True))
        found = len(next(iter(lists.values()), ()))
        rows += found
        if found < step or rows == stated:
            break
        if width * max(stated, rows) > request.most_values:
            return int(width * max(stated, rows))
    if rows < stated:
        raise ValueError(f"it has {rows:,} of {stated:,} rows")
    if request.catalog:
        formats = pyreadstat.read_sas7bcat(request.catalog)[1].value_labels
        named = described.variable_to_label.items()
        described.variable_value_labels = {name: formats.get(form, {}) for name, form in named}
    return {name: _joined(parts) for name, parts in chunks.items()}, vars(described)


def _joined(chunks: list[pa.Array]) -> pa.Array:
    """A chunk that holds only missing values has no type of its own."""
    kind = next((chunk.type for chunk in chunks if chunk.type != pa.null()), pa.float64())
    return pa.concat_arrays([chunk.cast(kind) for chunk in chunks])


def _main() -> None:
    import pyreadstat

    answer: object
    try:
        answer = _read(pyreadstat, Request(*pickle.load(sys.stdin.buffer)))
    except Exception as error:  # damage also gives impossible dates, texts and names
        answer = str(error) or type(error).__name__
    with Path(sys.argv[1]).open("wb") as file:
        pickle.dump(answer, file, pickle.HIGHEST_PROTOCOL)


if __name__ == "__main__":
    _main()
