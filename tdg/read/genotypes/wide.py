"""A table of subjects whose many columns of numbers are stored as one matrix."""

import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
import pyarrow as pa

from tdg.algebra.arrays import Array, Indices
from tdg.algebra.matrices import ABSENT, with_nan
from tdg.read.parquet.schemas import refuse_duplicates
from tdg.read.write import whole_file
from tdg.system import files, limits
from tdg.table.doses import arrow_columns
from tdg.table.source import Source

BLOCK_VALUES = 1 << 22  # held at a time while a file is turned round
_PIECE_BYTES = 1 << 28  # one worker's share


class Matrix(Protocol):
    """Subjects × features. A missing value is NaN, or `ABSENT` in int8."""

    @property
    def dtype(self) -> Any: ...

    def batches(self, subjects: range, columns: Indices, batch_rows: int) -> Iterator[Array]: ...


@dataclass(frozen=True)
class Spool:
    """A matrix in a scratch file, as `blocks` of some columns: each one's width and type.

    A block is stored subject after subject, so that a batch of subjects takes one read from it.
    """

    uri: str
    subjects: int
    blocks: tuple[tuple[int, str], ...]

    @classmethod
    def of(cls, blocks: Iterable[Array], subjects: int, folder: str) -> "Spool":
        """From `blocks` of features × subjects."""
        uri, written = files.join(folder, f"{uuid.uuid4().hex}.matrix"), []
        with whole_file(uri) as file:
            for block in filter(len, blocks):
                file.write(block.T.tobytes())
                written.append((len(block), block.dtype.str))
                limits.check_features(sum(width for width, _ in written), 1)
        return cls(uri, subjects, tuple(written))

    @property
    def dtype(self) -> Any:
        return np.result_type(np.int8, *{dtype for _, dtype in self.blocks})

    def batches(self, subjects: range, columns: Indices, batch_rows: int) -> Iterator[Array]:
        filesystem, path = files.locate(self.uri)
        with filesystem.open_input_file(path) as file:
            for start in range(0, len(subjects), batch_rows):
                yield self._read(file, subjects[start : start + batch_rows], columns)

    def _read(self, file: pa.NativeFile, subjects: range, columns: Indices) -> Array:
        out, first, offset = np.empty((len(subjects), len(columns)), self.dtype), 0, 0
        for width, dtype in self.blocks:
            size = width * np.dtype(dtype).itemsize  # of one subject
            if len(at := np.flatnonzero((columns >= first) & (columns < first + width))):
                data = file.read_at(len(subjects) * size, offset + subjects.start * size)
                values = np.frombuffer(data, dtype).reshape(-1, width).take(columns[at] - first, 1)
                out[:, at] = values if out.dtype == np.int8 else with_nan(values)
            first, offset = first + width, offset + self.subjects * size
        return out


@dataclass(frozen=True)
class WidePiece:
    """The `subjects` of a `matrix`, whose columns are at `places`. `labels` holds all the others.

    `locate` gives the place in the user's file of a subject, counted from 0, and a column.
    """

    matrix: Matrix
    places: Mapping[str, int]
    labels: pa.RecordBatch
    subjects: range
    locate: Callable[[int, str], str]

    @property
    def rows(self) -> int:
        return len(self.subjects)

    def read(self, columns: Sequence[str], batch_rows: int) -> Iterator[pa.RecordBatch]:
        numeric = [name for name in columns if name in self.places]
        blocks = self._blocks(numeric, batch_rows)
        for start in self.subjects[::batch_rows]:
            labels = self.labels.slice(start, min(batch_rows, self.subjects.stop - start))
            arrays = dict(zip(labels.schema.names, labels.columns, strict=True))
            if numeric:
                arrays.update(zip(numeric, arrow_columns(next(blocks).T), strict=True))
            yield pa.record_batch([arrays[name] for name in columns], names=list(columns))

    def matrices(self, columns: Sequence[str], batch_rows: int) -> Iterator[Array] | None:
        if not all(name in self.places for name in columns):
            return None
        blocks = self._blocks(columns, batch_rows)
        return (with_nan(x) if x.min(initial=0) == ABSENT else x for x in blocks)

    def _blocks(self, names: Sequence[str], batch_rows: int) -> Iterator[Array]:
        columns = np.array([self.places[name] for name in names], int)
        return self.matrix.batches(self.subjects, columns, batch_rows)

    def describe(self, row: int, column: str = "") -> str:
        return self.locate(self.subjects[row], column)


def wide_source(
    labels: Mapping[str, pa.Array],
    matrix: Matrix,
    names: Sequence[str],
    locate: Callable[[int, str], str],
    origin: str,
) -> Source:
    """The Arrow arrays `labels`, then the matrix's columns `names`, from the file `origin`."""
    refuse_duplicates([*labels, *names], origin)
    batch, kind = pa.record_batch(dict(labels)), pa.from_numpy_dtype(matrix.dtype)
    subjects, places = range(batch.num_rows), {name: place for place, name in enumerate(names)}
    step = max(_PIECE_BYTES // max(len(names) * matrix.dtype.itemsize, 1), 1)
    whole = WidePiece(matrix, places, batch, subjects, locate)
    pieces = (replace(whole, subjects=subjects[start : start + step]) for start in subjects[::step])
    return Source(pa.schema([*batch.schema, *((name, kind) for name in names)]), tuple(pieces))


def numbered_subject(origin: str, subject: int, column: str) -> str:
    """A `locate` for a file that lists its subjects."""
    return f"subject {subject + 1:,} of {origin}"
