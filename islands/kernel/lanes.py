"""Eight doubles as one value, for the loops that every evaluation runs.

Left to LLVM's vectoriser, a loop grows overlap checks and remainder loops, which on a row of 30 cost
more than the work. LLVM maps these types to whatever registers the processor has. Rows must be padded
to a multiple of LANES; nothing here checks bounds.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from islands.kernel.state import LANES


class _Lanes(types.Type):  # type: ignore[misc]
    def __init__(self, name: str, element: Any) -> None:
        super().__init__(f"{name} lanes")
        self.native = ir.VectorType(element, LANES)


@register_model(_Lanes)
class _Model(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: _Lanes) -> None:
        super().__init__(manager, kind, kind.native)


DOUBLES, WORDS = _Lanes("double", ir.DoubleType()), _Lanes("word", ir.IntType(64))
COINS, FLAGS = _Lanes("coin", ir.IntType(16)), _Lanes("flag", ir.IntType(1))
_LANES_OF = {types.float64: DOUBLES, types.uint64: WORDS, types.uint16: COINS, types.boolean: FLAGS}
_INDEX = ir.IntType(32)


def _address(context: Any, builder: Any, kind: Any, row: Any, first: Any) -> Any:
    data = context.make_array(kind)(context, builder, row).data
    return builder.bitcast(builder.gep(data, [first]), _LANES_OF[kind.dtype].native.as_pointer())


def _shuffled(builder: Any, vector: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.VectorType(_INDEX, LANES)(order))


@intrinsic  # type: ignore[untyped-decorator]
def load(context: Any, row: Any, first: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, row, *values), align=1)

    return _LANES_OF[row.dtype](row, types.int64), generate


@intrinsic  # type: ignore[untyped-decorator]
def store(context: Any, row: Any, first: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _address(context, builder, row, *values[:2]), align=1)
        return context.get_dummy_value()

    return types.none(row, types.int64, _LANES_OF[row.dtype]), generate


@intrinsic  # type: ignore[untyped-decorator]
def spread(context: Any, number: Any) -> Any:
    """The same number in every lane."""
    number = types.unliteral(number)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first = builder.insert_element(signature.return_type.native(None), values[0], _INDEX(0))
        return _shuffled(builder, first, [0] * LANES)

    return _LANES_OF[number](number), generate


@intrinsic  # type: ignore[untyped-decorator]
def counting(context: Any) -> Any:
    """The words 0, 1, 2, ..."""
    return WORDS(), lambda *_: WORDS.native(list(range(LANES)))


@intrinsic  # type: ignore[untyped-decorator]
def where(context: Any, flags: Any, chosen: Any, otherwise: Any) -> Any:
    return chosen(FLAGS, chosen, chosen), lambda context, builder, signature, values: builder.select(*values)


@intrinsic  # type: ignore[untyped-decorator]
def any_of(context: Any, flags: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = builder.bitcast(values[0], ir.IntType(LANES))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(FLAGS), generate


@intrinsic  # type: ignore[untyped-decorator]
def total(context: Any, lanes: Any) -> Any:
    """Summed pairwise, in the same order on every processor."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        sums, half = values[0], LANES
        while half := half // 2:
            sums = builder.fadd(sums, _shuffled(builder, sums, [lane ^ half for lane in range(LANES)]))
        return builder.extract_element(sums, _INDEX(0))

    return types.float64(DOUBLES), generate


def _define(operation: Any, kinds: dict[_Lanes, Callable[..., Any]], returns: _Lanes | None = None) -> None:
    """Typed and lowered directly: an `overload` would add a compilation for every operator and type."""
    type_callable(operation)(lambda context: lambda a, b: (returns or a) if a in kinds and a == b else None)
    lower_builtin(operation, _Lanes, _Lanes)(
        lambda context, builder, signature, values: kinds[signature.args[0]](builder, *values)
    )


def _compare(method: Callable[..., Any], symbol: str) -> Callable[..., Any]:
    return lambda builder, a, b: method(builder, symbol, a, b)


_Builder = ir.IRBuilder
_define(operator.add, {DOUBLES: _Builder.fadd, WORDS: _Builder.add})
_define(operator.sub, {DOUBLES: _Builder.fsub})
_define(operator.mul, {DOUBLES: _Builder.fmul, WORDS: _Builder.mul})
_define(operator.xor, {WORDS: _Builder.xor})
_define(operator.rshift, {WORDS: _Builder.lshr})
_define(operator.or_, {FLAGS: _Builder.or_})
_define(operator.and_, {FLAGS: _Builder.and_})
_define(operator.eq, {WORDS: _compare(_Builder.icmp_unsigned, "==")}, FLAGS)
_define(
    operator.lt, {DOUBLES: _compare(_Builder.fcmp_ordered, "<"), COINS: _compare(_Builder.icmp_unsigned, "<")}, FLAGS
)
