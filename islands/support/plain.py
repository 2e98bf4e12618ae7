"""The one codec of stored state: objects to plain data, and plain data to bytes. Reading it runs no code."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, ClassVar, TypeVar, cast, get_args, get_origin, get_type_hints

import msgpack
import numpy as np

from islands.support.errors import IslandsError

T = TypeVar("T")

_ARRAY, _TUPLE, _SCALAR = 1, 2, 3


def dumps(data: Any) -> bytes:
    """Raises TypeError for anything that would not come back the same."""
    try:
        return cast(bytes, msgpack.packb(data, default=_extension, strict_types=True))
    except (ValueError, OverflowError, RecursionError) as error:
        raise TypeError(str(error)) from None


def loads(data: bytes) -> Any:
    return msgpack.unpackb(data, ext_hook=_from_extension, strict_map_key=False)


def _extension(value: Any) -> Any:
    if type(value) is tuple:
        return msgpack.ExtType(_TUPLE, dumps(list(value)))
    if (type(value) is np.ndarray or isinstance(value, np.generic)) and value.dtype.kind in "biufc":
        # The header's length, the header, then the raw numbers: large arrays are copied only once.
        header = dumps([value.dtype.str, list(value.shape)])
        return msgpack.ExtType(
            _SCALAR if isinstance(value, np.generic) else _ARRAY,
            b"".join((len(header).to_bytes(2, "little"), header, np.ascontiguousarray(value).data)),
        )
    raise TypeError(f"{type(value).__name__} is not plain data")


def _from_extension(code: int, data: bytes) -> Any:
    if code == _TUPLE:
        return tuple(loads(data))
    start = 2 + int.from_bytes(data[:2], "little")
    dtype, shape = loads(data[2:start])
    array = np.frombuffer(data, dtype, offset=start).reshape(shape).copy()
    return array[()] if code == _SCALAR else array


def check_format(fields: Mapping[str, Any], newest: int, what: str) -> None:
    """Refuse stored data that a later release wrote."""
    if fields["format"] > newest:
        raise IslandsError(f"{what} has format {fields['format']}, newer than {newest}: upgrade islands")


# ---- Objects as plain data


class Saved:
    """An object whose state is the attributes that its class annotates, stored by name without a leading underscore.

    `restore` fills a new object of the same arguments. A field that was not stored keeps its first value.
    """

    def save(self) -> dict[str, Any]:
        return fields_of(self)

    def restore(self, saved: Mapping[str, Any]) -> None:
        for attribute, value in _decoded(type(self), saved, self).items():
            setattr(self, attribute, value)


def fields_of(value: Any) -> dict[str, Any]:
    """Return a dataclass or a `Saved` as plain data."""
    return {
        name: getattr(value, attribute) if kind is None else _encode(getattr(value, attribute))
        for name, (attribute, kind) in _fields(cast(Any, type(value))).items()
    }


def build(kind: type[T], saved: Mapping[str, Any]) -> T:
    """Return the dataclass that `fields_of` gave `saved` for."""
    return kind(**_decoded(kind, saved, None))


@functools.cache
def _fields(owner: type) -> dict[str, tuple[str, Any]]:
    """For each stored name, its attribute and its type; None for a type that is plain data already."""
    return {
        attribute.lstrip("_"): (attribute, kind if _needs_encoding(kind) else None)
        for attribute, kind in get_type_hints(owner).items()
        if get_origin(kind) is not ClassVar
    }


def _needs_encoding(kind: Any) -> bool:
    if get_origin(kind) is None and isinstance(kind, type):
        return issubclass(kind, Saved | np.random.Generator) or dataclasses.is_dataclass(kind)
    return get_origin(kind) is set or any(map(_needs_encoding, get_args(kind)))


def _encode(value: Any) -> Any:
    if isinstance(value, Saved):
        return value.save()
    if dataclasses.is_dataclass(value):
        return fields_of(value)
    if isinstance(value, np.random.Generator):
        return dict(value.bit_generator.state)
    if isinstance(value, set):  # of whole numbers
        return np.sort(np.fromiter(value, np.uint64, len(value)))
    if isinstance(value, dict):
        return {key: _encode(each) for key, each in value.items()}
    return [_encode(each) for each in value] if isinstance(value, list) else value


def _decoded(owner: type, saved: Mapping[str, Any], filled: Any) -> dict[str, Any]:
    """A stored name that the class lacks is an error, so that a renamed field cannot go unnoticed."""
    fields, decoded = _fields(owner), {}
    for name, data in saved.items():
        if name not in fields:
            raise IslandsError(f"a saved {owner.__name__} has the unknown field {name!r}")
        attribute, kind = fields[name]
        decoded[attribute] = data if kind is None else _decode(kind, data, getattr(filled, attribute, None))
    return decoded


def _decode(kind: Any, data: Any, present: Any = None) -> Any:
    origin, parts = get_origin(kind), get_args(kind)
    if data is None:
        return None
    if isinstance(present, Saved):
        present.restore(data)
        return present
    if isinstance(present, np.random.Generator):
        present.bit_generator.state = data
        return present
    if origin is set:
        return set(np.asarray(data).tolist())
    if origin is list:
        return [_decode(parts[0], each) for each in data]
    if origin is dict:
        return {key: _decode(parts[1], each) for key, each in data.items()}
    return build(kind, data) if origin is None else _decode(parts[0], data)  # The last is "X | None".
