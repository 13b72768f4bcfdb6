"""The pieces that a schema is built from. Each converts one value to JSON and back."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tdg.algebra.arrays import Array

Convert = Callable[[Any, list[Array]], Any]


@dataclass(frozen=True)
class Schema:
    """`write` appends a value's arrays to a list, and `read` finds them there."""

    write: Convert
    read: Convert
    attribute: str | None = None

    def held_in(self, attribute: str) -> "Schema":
        """For a key whose value the model keeps under another name."""
        return replace(self, attribute=attribute)


def _write_array(array: Array, arrays: list[Array]) -> dict[str, Any]:
    arrays.append(array.ravel().astype(float))
    dtype = {"b": "bool", "i": "int64", "f": "float64"}[array.dtype.kind]
    return {"row": len(arrays) - 1, "dtype": dtype, "shape": array.shape}


SCALAR = Schema(lambda v, _: v.item() if isinstance(v, np.generic) else v, lambda node, _: node)
ARRAY = Schema(
    _write_array, lambda n, arrays: arrays[n["row"]].astype(n["dtype"]).reshape(n["shape"])
)


def tuple_of(item: Schema) -> Schema:
    return Schema(
        lambda values, arrays: [item.write(value, arrays) for value in values],
        lambda nodes, arrays: tuple(item.read(node, arrays) for node in nodes),
    )


def dict_of(item: Schema) -> Schema:
    return Schema(
        lambda values, arrays: {key: item.write(value, arrays) for key, value in values.items()},
        lambda nodes, arrays: {key: item.read(node, arrays) for key, node in nodes.items()},
    )


def record(make: Callable[..., Any], /, **keys: Schema) -> Schema:
    """An object, or None. A key that an older format lacks gets the default of `make`."""
    names = {key: schema.attribute or key for key, schema in keys.items()}

    def write(value: Any, arrays: list[Array]) -> Any:
        if value is None:
            return None
        return {key: keys[key].write(getattr(value, name), arrays) for key, name in names.items()}

    def read(node: Any, arrays: list[Array]) -> Any:
        return node and make(**{names[k]: keys[k].read(item, arrays) for k, item in node.items()})

    return Schema(write, read)


SCALARS = tuple_of(SCALAR)
