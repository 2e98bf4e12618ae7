"""Messages and stored records to and from msgpack, validated by pydantic.

pydantic is imported on first use. That takes longer than a small run in one process, which encodes nothing.
"""

import functools
import zlib
from typing import TYPE_CHECKING, Annotated, Any, TypeVar, cast, get_args

import msgpack

from islands_broker.protocol import limits
from islands_broker.protocol.messages import Message

if TYPE_CHECKING:
    from pydantic import GetCoreSchemaHandler, TypeAdapter, ValidationError

T = TypeVar("T")

_BY_TAG = {kind.__dataclass_fields__["type"].default: kind for kind in get_args(Message)}
_SCALARS = ("bool", "bytes", "float", "int", "str")


class MalformedError(ValueError):
    pass


class TooLargeError(ValueError):
    pass


def pack(record: Any) -> bytes:
    return cast(bytes, msgpack.packb(_adapter(cast(Any, type(record))).serializer.to_python(record)))


def unpack(kind: type[T], data: bytes) -> T:
    return cast(T, _validate(kind, _parse(data)))


def encode(message: Message) -> bytes:
    data = pack(message)
    _check_size(data)
    return data


def decode(data: bytes | memoryview) -> Message:
    _check_size(data)
    fields = _parse(data)
    tag = fields.get("type") if isinstance(fields, dict) else None
    if not isinstance(tag, str) or tag not in _BY_TAG:
        raise MalformedError("not a message of a known type")
    return cast(Message, _validate(_BY_TAG[tag], fields))


def prepare(*kinds: Any) -> None:
    """Get ready for these kinds of record now, and not when the first of each comes."""
    for kind in kinds:
        _adapter(kind)


def _check_size(data: bytes | memoryview) -> None:
    if len(data) > limits.MESSAGE_BYTES:
        raise TooLargeError(f"a message of {len(data):,} bytes is over the limit of {limits.MESSAGE_BYTES:,}")


def _parse(data: bytes | memoryview) -> Any:
    try:
        return msgpack.unpackb(data)
    except (ValueError, TypeError) as error:
        raise MalformedError(f"not msgpack: {error}") from None


def _validate(kind: Any, fields: Any) -> Any:
    validator = _adapter(kind).validator
    try:
        return validator.validate_python(fields)
    except ValueError as error:  # pydantic's ValidationError
        first = cast("ValidationError", error).errors(include_input=False)[0]
        raise MalformedError(f"{'.'.join(map(str, first['loc']))}: {first['msg']}") from None


# Built on first use: a process needs few of them.
@functools.cache
def _adapter(kind: Any) -> "TypeAdapter[Any]":
    from pydantic import GetPydanticSchema, TypeAdapter

    strictly = GetPydanticSchema(lambda source, handler: _with_strict_scalars(handler(source), handler))
    return TypeAdapter(Annotated[kind, strictly])


def _with_strict_scalars(schema: Any, handler: "GetCoreSchemaHandler") -> Any:
    """No scalar is converted from another type, except a whole number to a float.

    pydantic's own strict mode would also refuse a map for a dataclass and an array for a tuple, as msgpack gives them.
    """
    definition: Any = handler.resolve_ref_schema(schema)
    if definition["type"] in _SCALARS:
        definition["strict"] = True
    inner = definition.get("schema") or definition.get("items_schema") or definition.get("fields", [])
    for each in inner if isinstance(inner, list) else [inner]:
        _with_strict_scalars(each, handler)
    return schema


def seal(data: bytes) -> bytes:
    return _checksum(data) + data


def unseal(sealed: object) -> bytes:
    if not isinstance(sealed, bytes) or _checksum(memoryview(sealed)[4:]) != sealed[:4]:
        raise MalformedError("a record fails its checksum")
    return sealed[4:]


def _checksum(data: bytes | memoryview) -> bytes:
    return zlib.crc32(data).to_bytes(4, "little")
