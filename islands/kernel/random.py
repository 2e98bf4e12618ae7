"""Random numbers from SplitMix64 (Steele, Lea and Flood 2014).

The whole state is one counter, `run.stream`, so it is saved with the island, and a block of
words can be made in one vectorised loop.
"""

import math
from typing import Any

import numpy as np

from islands.kernel.compiling.jit import routine
from islands.kernel.lanes import counting, spread, store
from islands.kernel.splitmix import FIRST_FACTOR, GAMMA, SECOND_FACTOR, mix
from islands.kernel.state import LANES

Record = Any


@routine
def next_word(run: Record) -> np.uint64:
    run.stream += GAMMA
    return mix(run.stream)


@routine
def fill_words(run: Record, words: Any, count: int) -> None:
    """The next `count` words, as `mix` gives them. `words` needs room for a whole number of lanes."""
    counters = spread(run.stream + GAMMA) + counting() * spread(GAMMA)
    for k in range(0, count, LANES):
        block = (counters ^ (counters >> spread(np.uint64(30)))) * spread(FIRST_FACTOR)
        block = (block ^ (block >> spread(np.uint64(27)))) * spread(SECOND_FACTOR)
        store(words, k, block ^ (block >> spread(np.uint64(31))))
        counters = counters + spread(np.uint64(LANES) * GAMMA)
    run.stream += np.uint64(count) * GAMMA


@routine
def uniform(run: Record) -> Any:
    """Uniform on [0, 1)."""
    return np.int64(next_word(run) >> np.uint64(11)) * 2.0**-53


@routine
def below(run: Record, count: int) -> Any:
    """Uniform on 0 .. count - 1, by multiply and shift of 40 bits; `count` is under 2**24."""
    return np.int64(((next_word(run) >> np.uint64(24)) * np.uint64(count)) >> np.uint64(40))


@routine
def _in_disc(run: Record) -> tuple[float, float]:
    """A point in the unit disc and off its axes."""
    while True:
        word = next_word(run)
        x: Any = (np.int64(word >> np.uint64(32)) + 0.5) * 2.0**-31 - 1.0
        y: Any = (np.int64(word & np.uint64(0xFFFFFFFF)) + 0.5) * 2.0**-31 - 1.0
        if x * x + y * y < 1.0:
            return x, y


@routine
def normal(run: Record, mean: float, deviation: float) -> float:
    """Marsaglia's polar method."""
    x, y = _in_disc(run)
    square = x * x + y * y
    return mean + deviation * x * math.sqrt(-2.0 * math.log(square) / square)


@routine
def cauchy(run: Record, centre: float, scale: float) -> float:
    """The tangent of a uniform angle, without computing a tangent."""
    x, y = _in_disc(run)
    return centre + scale * x / y


def python_word(run: Any) -> int:
    """`next_word` for the occasional draw outside a kernel; `run` is the state's one-record array."""
    stream = run["stream"]
    word = (int(stream[0]) + int(GAMMA)) % 2**64
    stream[0] = word
    word = (word ^ word >> 30) * int(FIRST_FACTOR) % 2**64
    word = (word ^ word >> 27) * int(SECOND_FACTOR) % 2**64
    return word ^ word >> 31


def python_generator(run: Any) -> np.random.Generator:
    """A numpy generator seeded from the island's stream."""
    return np.random.Generator(np.random.PCG64(python_word(run)))
