"""R's data frames and matrices in .rds and .RData files, read by rdata."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from tdg.errors import InputError, Note, listing
from tdg.read.datasets.variables import Variable
from tdg.read.extras import library
from tdg.read.options import ReadOptions
from tdg.read.parquet.schemas import refuse_duplicates
from tdg.read.paths import File, is_storage_failure
from tdg.table.names import plain_name
from tdg.table.source import ROW_NAMES

RObject = Any  # what rdata makes of one: an array, a list, a dictionary or a labelled array
Attributes = Mapping[str, RObject]
_SECONDS = {"secs": 1, "mins": 60, "hours": 3_600, "days": 86_400, "weeks": 604_800}


@dataclass(frozen=True)
class _Frame:
    """A data frame, whose columns are converted only if it is the one to read."""

    columns: RObject
    attributes: Attributes


def r_variables(file: File, options: ReadOptions, notes: list[Note]) -> list[Variable]:
    """The columns of the file's one table, or of that named `sheet`. Row names come first."""
    rdata = library("rdata", "surveys", "R's data files")
    with file.on_disk() as path, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about each class that stands for a plain vector
        try:
            parsed = rdata.parser.parse_file(path)
            converter = rdata.conversion.SimpleConverter(
                _CLASSES, default_encoding=options.encoding or parsed.extra.encoding or "utf-8"
            )
            content = converter.convert(parsed)
        except Exception as error:  # rdata has no error of its own
            if isinstance(error, MemoryError) or is_storage_failure(error):
                raise
            raise InputError(
                f"{file.uri} is truncated, damaged or no data file of R. Save the table again "
                "with saveRDS(), compressed with gzip, bzip2 or xz."
            ) from None
    table = _chosen(content, options.sheet, file, notes)
    if isinstance(table, _Frame):
        if not isinstance(table.columns, dict):
            raise InputError(f"The data frame in {file.uri} has no named columns. Name them.")
        names, row_names = list(map(str, table.attributes["names"])), table.attributes["row.names"]
        refuse_duplicates(names, file.uri)
        columns = list(table.columns.values())
    else:
        row_names, labels = (table[d].values if d in table.coords else None for d in table.dims)
        names = [f"V{j + 1}" for j in range(table.shape[1])] if labels is None else list(labels)
        columns = list(table.values.T)
    if row_names is not None and not np.ma.is_masked(row_names):  # a mask stands for 1, 2, …
        names, columns = [ROW_NAMES, *names], [row_names, *columns]
    return [_variable(str(name), each, file) for name, each in zip(names, columns, strict=True)]


def _chosen(content: RObject, name: str | None, file: File, notes: list[Note]) -> RObject:
    """An .RData file, or a list, holds objects by name."""
    objects = content if isinstance(content, dict) else {name or "": content}
    tables = {
        str(key): each
        for key, each in objects.items()
        if isinstance(each, _Frame) or len(getattr(each, "dims", ())) == 2
    }
    if not tables:
        raise InputError(f"{file.uri} holds no data frame, nor a matrix with names. Save one.")
    chosen = [key for key in tables if name is None or plain_name(key) == plain_name(name)]
    if len(chosen) != 1:
        raise InputError(
            f"{file.uri} holds the tables {listing(list(tables), 12)}. Set 'sheet' to one of them."
        )
    if others := [str(key) for key in objects if key != chosen[0]]:
        notes.append(Note(f"Read the table {chosen[0]!r} and left out {listing(others)}."))
    return tables[chosen[0]]


def _variable(name: str, column: RObject, file: File) -> Variable:
    if isinstance(column, Variable):
        return replace(column, name=name.strip())
    if getattr(column, "shape", ())[1:] == (1,):  # as scale() returns it
        column = column[:, 0]
    if getattr(column, "ndim", 0) != 1 or column.dtype.kind in "cS":
        raise InputError(
            f"The column {name!r} of {file.uri} is a list, a matrix, complex numbers or text of an "
            "unknown encoding. Make it a plain column, remove it, or set 'encoding'."
        )
    return Variable(name.strip(), _arrow(column))


def _arrow(vector: RObject) -> pa.Array:
    """R's NA is a mask on integers and booleans, NaN among floats, and None among texts."""
    mask = np.ma.getmaskarray(vector) if np.ma.isMaskedArray(vector) else None
    values = pa.array(np.asarray(vector), mask=mask, from_pandas=True)
    return values.cast(pa.string()) if values.type == pa.null() else values


def _factor(codes: RObject, attributes: Attributes) -> Variable:
    """The codes start at 1. They mean nothing, so the column is text."""
    levels = pa.array([None, *attributes["levels"].tolist()], pa.string())
    return Variable("", levels.take(_arrow(codes)))


def _labelled(codes: RObject, attributes: Attributes) -> Variable:
    """A column that the package haven read from SPSS, Stata or SAS."""
    labels = {}
    if "labels" in attributes and hasattr(named := attributes["labels"], "coords"):
        labels = dict(zip(named.values.tolist(), named[named.dims[0]].values.tolist(), strict=True))
    missing = [(code, code) for code in np.asarray(attributes.get("na_values", ())).tolist()]
    if "na_range" in attributes:
        missing.append(tuple(attributes["na_range"].tolist()))
    return Variable("", _arrow(codes), labels, tuple(missing))


def _ticks(kind: pa.DataType, ticks: float, numbers: RObject, attributes: Attributes) -> Variable:
    """Dates, times or durations, of which one of R's units is so many `ticks` of `kind`."""
    unit = _SECONDS[attributes["units"][0]] if "units" in attributes else 1
    values = _arrow(numbers).cast(pa.float64()).to_numpy(zero_copy_only=False) * ticks * unit
    is_missing = ~np.isfinite(values)
    whole = np.where(is_missing, 0, np.floor(values)).astype(f"int{kind.bit_width}")
    return Variable("", pa.array(whole, mask=is_missing).cast(kind))


def _integer64(floats: RObject, attributes: Attributes) -> Variable:
    """The package bit64 keeps integers in the bits of floats."""
    values = np.asarray(floats, np.float64).view(np.int64)
    return Variable("", pa.array(values, mask=values == np.iinfo(np.int64).min))


_CLASSES = {
    "data.frame": _Frame,
    "factor": _factor,
    "haven_labelled": _labelled,
    "Date": partial(_ticks, pa.date32(), 1),
    "POSIXct": partial(_ticks, pa.timestamp("us", "UTC"), 1e6),
    "hms": partial(_ticks, pa.time64("us"), 1e6),
    "difftime": partial(_ticks, pa.duration("us"), 1e6),
    "integer64": _integer64,
}
