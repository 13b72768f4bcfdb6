"""One schema for Parquet files that differ harmlessly, and a named error for those that do not."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence

import pyarrow as pa

from tdg.errors import InputError, listing

Types = dict[str, pa.DataType]  # a table's Arrow types by column name, in order


def refuse_duplicates(names: Sequence[str], where: str, unit: str = "column") -> None:
    if twice := [name for name, times in Counter(names).items() if times > 1]:
        raise InputError(f"More than one {unit} of {where} is named {listing(twice)}. Rename them.")


def unify(by_file: Mapping[str, Types], is_empty: Callable[[str, str], bool]) -> Types:
    """The types that hold every file's values, in the first file's order.

    `is_empty(uri, column)` tells whether a file has only nulls there, so that its type is moot.
    """
    (first, types), *rest = by_file.items()
    for uri, other in rest:
        _refuse_other_columns(uri, other, first, types)
    differing = {name for _, other in rest for name in types if other[name] != types[name]}
    return types | {
        name: _common(name, {uri: t[name] for uri, t in by_file.items() if not is_empty(uri, name)})
        for name in sorted(differing)
    }


def _refuse_other_columns(uri: str, types: Types, first: str, expected: Types) -> None:
    lacks = [name for name in expected if name not in types]
    adds = [name for name in types if name not in expected]
    if lacks or adds:
        faults = [f"{verb} {listing(c)}" for verb, c in (("lacks", lacks), ("adds", adds)) if c]
        raise InputError(
            f"The files of one folder must have the same columns, but {uri} "
            f"{' and '.join(faults)}, compared with {first}. Move it away or write it again."
        )


def _common(name: str, by_file: Mapping[str, pa.DataType]) -> pa.DataType:
    common = pa.null()
    for uri, kind in by_file.items():
        pair = [pa.schema({name: common}), pa.schema({name: _plain(kind)})]
        try:
            common = pa.unify_schemas(pair, promote_options="permissive").field(0).type
        except (pa.ArrowInvalid, pa.ArrowTypeError):
            raise InputError(
                f"The column {name!r} holds {kind} in {uri} but {common} in "
                f"{next(iter(by_file))}. Write the files with the same type."
            ) from None
    return common


def _plain(kind: pa.DataType) -> pa.DataType:
    if pa.types.is_dictionary(kind):
        return _plain(kind.value_type)
    return pa.large_string() if pa.types.is_string_view(kind) else kind
