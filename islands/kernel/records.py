"""Records with named, typed fields inside an island's arrays, and saving them by name.

A field that a saved island lacks keeps the value that the constructor gave it, and the order of fields
is of no account. So fields can be added and moved freely; only renaming one needs an upgrade.
"""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from islands.kernel.state import Array, Record


def record_type(**fields: Any) -> np.dtype[Any]:
    """Each field is float, int or bool, or a pair of that and a length. It takes whole cells of `memory`."""
    listed = [(name, *kind) if isinstance(kind, tuple) else (name, kind) for name, kind in fields.items()]
    listed = [(name, np.int64 if kind is int else kind, *length) for name, kind, *length in listed]  # not C's long
    places: Any = np.dtype(listed, align=True).fields
    formats, offsets = zip(*(places[name] for name in fields), strict=True)
    size = -(-(offsets[-1] + formats[-1].itemsize) // 8) * 8
    return np.dtype({"names": list(fields), "formats": formats, "offsets": offsets, "itemsize": size}, align=True)


def cells(kind: np.dtype[Any]) -> int:
    """How much of `memory` a record takes."""
    return kind.itemsize // 8


def records_at(memory: Array, start: int, kind: np.dtype[Any], count: int = 1) -> Array:
    """For Python: a view of `count` records from cell `start` on."""
    return memory[start : start + count * cells(kind)].view(kind)


def attributes_of(record: Array) -> Any:
    """Return one record as attributes that hold Python numbers, which are several times quicker than numpy's."""
    return _structure(record.dtype).from_buffer(record)


_structure: Any = functools.cache(np.ctypeslib.as_ctypes_type)


@intrinsic  # type: ignore[untyped-decorator]
def record_at(context: Any, memory: Any, start: Any, size: Any, kind: Any) -> Record:
    """For kernels: the record of `size` cells at cell `start`. `ndarray.view` would take far longer to compile."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        cell = builder.gep(context.make_array(memory)(context, builder, values[0]).data, [values[1]])
        return builder.bitcast(cell, context.get_value_type(kind.dtype))

    return kind.dtype(memory, types.int64, types.int64, kind), generate


def dump(parts: Mapping[str, Array]) -> dict[str, Any]:
    return {
        name: {field: part[field] for field in part.dtype.names} if part.dtype.names else part
        for name, part in parts.items()
    }


def load(parts: Mapping[str, Array], saved: Mapping[str, Any]) -> None:
    for name, part in parts.items():
        if name not in saved:
            continue
        if part.dtype.names:
            for field in saved[name].keys() & part.dtype.names:
                part[field] = saved[name][field]
        else:
            part[...] = saved[name]
