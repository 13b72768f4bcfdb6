"""A data set's variables as a table, with value labels as levels and declared codes as missing."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa

from tdg.errors import InputError, Note, count, listing
from tdg.read.converted import LINE, converted
from tdg.read.datasets.r import r_variables
from tdg.read.datasets.readstat import readstat_variables
from tdg.read.datasets.variables import Variable
from tdg.read.grids.grid import Origin
from tdg.read.options import ReadOptions
from tdg.read.parquet.schemas import refuse_duplicates
from tdg.read.paths import File, Format
from tdg.table.missing import codes_by_column, emptied
from tdg.table.names import matching
from tdg.table.numbers import is_text
from tdg.table.source import ROW_NAMES, Source

_BATCH_VALUES = 1 << 22
_NAMED = 3  # columns in a warning


def convert_dataset(
    file: File, kind: Format, options: ReadOptions, labels: Sequence[str], folder: str
) -> Source:
    """The columns `labels` show their value labels, however few of their codes have one."""
    notes: list[Note] = []
    with file.unchanged():
        variables = (r_variables if kind == "r" else readstat_variables)(file, options, notes)
    if ROW_NAMES not in labels and any(each.name == ROW_NAMES for each in variables):
        variables = [each for each in variables if each.name != ROW_NAMES]
        notes.append(Note("Left out the row names."))
    if not (names := [each.name for each in variables]):
        raise InputError(f"{file.uri} has no columns. Export it again.")
    refuse_duplicates(names, file.uri)
    codes = codes_by_column(options.missing, names)
    variables = _without_missing(variables, codes, notes)
    columns = _labelled(variables, matching(labels, names), matching(options.numeric, names), notes)
    if options.missing:  # an entry may be a label as well as a code
        columns |= {name: emptied(columns[name], own) for name, own in codes.items()}
        notes.append(Note(f"Read {listing(options.missing)} as missing."))
    table = pa.table(columns)
    numbered = table.append_column(LINE, [np.arange(len(table)) + 1])
    batches = numbered.to_batches(1 + _BATCH_VALUES // len(names))
    return converted(table.schema, batches, Origin(file.uri, "row"), notes, folder)


def _without_missing(
    variables: list[Variable], codes: dict[str, tuple[str, ...]], notes: list[Note]
) -> list[Variable]:
    """Empty the values that the file declares missing, and the user's `codes`."""
    kept, lost = [], {}
    for variable in variables:
        values = variable.without_declared()
        if more := values.null_count - variable.values.null_count:
            lost[variable.name] = more
        if variable.labels and variable.name in codes:
            values = emptied(values, codes[variable.name])
        kept.append(replace(variable, values=values))
    if lost:
        text = f"The file declares {count(sum(lost.values()), 'value')} missing"
        notes.append(Note(f"{text}, in {listing(list(lost))}."))
    return kept


def _labelled(
    variables: list[Variable], labels: set[str], numeric: set[str], notes: list[Note]
) -> dict[str, pa.Array]:
    """A column shows its labels if each of its values has one, unless it is `numeric`."""
    columns = {variable.name: variable.values for variable in variables}
    shown, coded = [], []
    for variable in (each for each in variables if each.labels):
        has_label = [label is not None for label in variable.used_labels().values()]
        is_level = variable.name in labels or is_text(variable.values.type)
        if is_level or (has_label and all(has_label) and variable.name not in numeric):
            columns[variable.name] = variable.as_labels()
            shown.append(variable.name)
        elif any(has_label):
            coded.append(variable)
    if shown:
        text = f"Read the value labels of {listing(shown)} as levels."
        notes.append(Note(f"{text} To fit a feature's codes instead, list it under 'numeric'."))
    if partly := [each.name for each in coded if each.name not in numeric]:
        text = f"Kept {listing(partly)} as numbers, as only some of the values have a label."
        notes.append(Note(f"{text} To fit the labels instead, use 'categorical'."))
    notes += _non_answers(coded)
    return columns


def _non_answers(variables: list[Variable]) -> list[Note]:
    """A warning of numbers that have a label such as "refused", but are not declared missing."""
    found = [(each.name, codes) for each in variables if (codes := each.non_answers())]
    if not found:
        return []
    cases = [
        f"in {name!r}, " + " and ".join(f"{code} is {label!r}" for code, label in codes.items())
        for name, codes in found[:_NAMED]
    ]
    if len(found) > _NAMED:
        cases.append(f"likewise in {listing([name for name, _ in found[_NAMED:]])}")
    entries = ", ".join(f'"{name}={code}"' for name, codes in found[:_NAMED] for code in codes)
    text = f"Some labelled codes count as numbers: {'; '.join(cases)}."
    return [Note(f"{text} If they stand for no answer, set missing = [{entries}].", True)]
