"""Small pieces of the formulas, free of branches and library calls so that their loops vectorise."""

import math
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic
from numpy.typing import NDArray

from islands.kernel.compiling.jit import cached
from islands.kernel.splitmix import GAMMA, mix

Vector = NDArray[np.float64]
Stream = NDArray[np.uint64]

# The order of operations matters here. Without flags of its own, a callee would inherit "reassoc".
_inlined = cached(fastmath={"contract"}, error_model="numpy", forceinline=True, no_cpython_wrapper=True, _nrt=False)

# sin(πr)/r in falling powers of r², for |r| ≤ ½: the Taylor series, Chebyshev-economised to 7e-19.
_SINE = (
    7.697847275590284e-07,
    -2.1903499125519212e-05,
    0.00046629981702308817,
    -0.007370430506093225,
    0.08214588657312355,
    -0.599264529318946,
    2.5501640398773007,
    -5.167712780049969,
    3.141592653589793,
)
# The high word of x^(-1/5) is, within 4 % of the value, this less a fifth of the high word of x.
_FIFTH_ROOT_GUESS = 0x4CB8A89A


def _hidden_one_code(typing_context: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        word = ir.IntType(64)
        return builder.asm(ir.FunctionType(word, [word]), "", "=r,0", [word(1)], side_effect=False)

    return numba.int64(), generate


_hidden_one = intrinsic(_hidden_one_code)


@_inlined
def neighbour_offset() -> Any:
    """1, hidden from the optimiser behind an empty assembly statement.

    When LLVM sees x[j] and x[j + 1], it carries the value over between iterations and then leaves the
    last 31 of them unvectorised, which is the whole loop in 30 variables.
    """
    return _hidden_one()


@_inlined
def squared(z: float) -> float:
    """In place of `**`. numba compiles that once in a process, with the fastmath flags of its first caller, so
    its last bits, here and in the user's functions, would depend on what had been compiled before."""
    return z * z


@_inlined
def cubed(z: float) -> float:
    return z * z * z


@_inlined
def moved(x: Vector, centre: Vector | None, j: int, origin: float = 0.0) -> Any:
    """Coordinate j of x as seen by a formula whose minimum has moved from `origin` to `centre`."""
    index = np.uint64(j)  # Unsigned, or numba tests each index for counting from the end.
    if centre is None:
        return np.float64(x[index])
    difference = x[index] - centre[index]
    return difference + origin if origin else difference


@_inlined
def wrapped(x: Vector, centre: Vector | None, j: int, origin: float, limit: float) -> Any:
    """`moved`, but cyclically within ±limit, for a formula that falls below its minimum outside."""
    z = moved(x, centre, j, origin)
    if centre is None:
        return z
    return z - 2.0 * limit * np.rint(z * (0.5 / limit))


@_inlined
def _sin_pi_unsigned(t: float) -> Any:
    """sin(πt) or its negative. Taking off the nearest integer is exact, however large t is."""
    r = t - np.rint(t)
    square = r * r
    series = _SINE[0]
    for coefficient in _SINE[1:]:
        series = series * square + coefficient
    return r * series


@_inlined
def sin_pi(t: float) -> Any:
    """sin(πt) within a few ulp: 0 at every integer, NaN at NaN and infinity."""
    half = 0.5 * np.rint(t)
    sine = _sin_pi_unsigned(t)
    return sine if half == np.rint(half) else -sine


@_inlined
def versine(turns: float) -> Any:
    """1 - cos(2π·turns), as 2 sin²(π·turns), which does not cancel near a minimum."""
    sine = _sin_pi_unsigned(turns)
    return 2.0 * sine * sine


@_inlined
def fifth_root(x: float) -> Any:
    """x^(1/5) for x ≥ 1e-300, and 1e-60 below: Newton's method on the inverse root."""
    x = 1e-300 if x < 1e-300 else x
    high_word = np.float64(x).view(np.int64) >> 32
    fifth = (high_word * (2**32 // 5)) >> 32
    inverse: Any = np.int64((_FIFTH_ROOT_GUESS - fifth) << 32).view(np.float64)
    for _ in range(4):
        square = inverse * inverse
        inverse += 0.2 * inverse * (1.0 - x * inverse * (square * square))
    return 1.0 / inverse


@_inlined
def uniform(stream: Stream, k: int) -> Any:
    """The k-th coming draw of a SplitMix64 stream, on [0, 1). The stream stays where it is."""
    word = mix(stream[0] + np.uint64(k + 1) * GAMMA)
    return np.int64(word >> np.uint64(11)) * 2.0**-53


@_inlined
def half_normal(stream: Stream, k: int) -> Any:
    """|Normal(0, 1)| from draws 2k and 2k + 1 (Box and Muller 1958)."""
    return math.sqrt(-2.0 * math.log(1.0 - uniform(stream, 2 * k))) * sin_pi(uniform(stream, 2 * k + 1))


@_inlined
def advance(stream: Stream, draws: int) -> None:
    stream[0] += np.uint64(draws) * GAMMA
