"""Each formula, once. `centre` is where its minimum has been moved to, or None for the textbook form.

numba compiles the two cases apart, so the textbook form pays nothing for shifts.
"""

import math

import numpy as np

from islands.functions._elementary import (
    Stream,
    Vector,
    advance,
    cubed,
    fifth_root,
    half_normal,
    moved,
    neighbour_offset,
    sin_pi,
    squared,
    uniform,
    versine,
    wrapped,
)
from islands.kernel.compiling.jit import cached

# "reassoc" lets sums vectorise. Full fastmath would also assume that there are no NaNs.
# Nothing is allocated, and without reference counts (`_nrt`) the code loads sooner.
objective = cached(nogil=True, fastmath={"reassoc", "contract"}, error_model="numpy", _nrt=False)

STEP_LIMIT = 5.12
STEP_ORIGIN = -5.06  # The middle of the lowest step.
SCHWEFEL_LIMIT = 500.0
SCHWEFEL_ORIGIN = 420.9687463599821
FOXHOLES_ORIGIN = -31.978334836
SHEKEL_ORIGIN = -40.0
_SCHWEFEL_DEPTH = 418.98288727243374
_CORANA_WEIGHTS = (1.0, 1000.0, 10.0, 100.0)


@objective
def sphere(x: Vector, centre: Vector | None) -> float:
    """De Jong's first function."""
    total = 0.0
    for j in range(len(x)):
        total += squared(moved(x, centre, j))
    return total


@objective
def rosenbrock(x: Vector, centre: Vector | None) -> float:
    """De Jong's second function, chained over neighbouring variables."""
    valley = slope = 0.0
    one = neighbour_offset()
    for j in range(len(x) - 1):
        z = moved(x, centre, j, 1.0)
        valley += squared(z * z - moved(x, centre, j + one, 1.0))
        slope += squared(z - 1.0)
    return 100.0 * valley + slope


@objective
def step(x: Vector, centre: Vector | None) -> float:
    """De Jong's third function, raised to a minimum of 0 (Ishimizu and Tagawa, f3)."""
    total = 6.0 * len(x)
    for j in range(len(x)):
        total += np.floor(wrapped(x, centre, j, STEP_ORIGIN, STEP_LIMIT))
    return total


@objective
def _weighted_fourth_powers(x: Vector, centre: Vector, first_weight: int) -> float:
    total = 0.0
    for j in range(len(x)):
        total += (first_weight + j) * squared(squared(moved(x, centre, j)))
    return total


@objective
def quartic(x: Vector, centre: Vector, stream: Stream) -> float:
    """De Jong's fourth function with uniform noise on each term (Tasoulis et al. 2004)."""
    noise = 0.0
    for j in range(len(x)):
        noise += uniform(stream, j)
    advance(stream, len(x))
    return _weighted_fourth_powers(x, centre, 1) + noise


@objective
def quartic_gaussian(x: Vector, centre: Vector, stream: Stream) -> float:
    """Ishimizu and Tagawa's f4, whose weights start at 0."""
    noise = 0.0
    for j in range(len(x)):
        noise += half_normal(stream, j)
    advance(stream, 2 * len(x))
    return _weighted_fourth_powers(x, centre, 0) + noise


@objective
def _holes(x: Vector, centre: Vector | None, origin: float, spacing: float, first: int) -> float:
    """25 holes on a square grid: even variables choose the column, odd ones the row."""
    total = 0.002
    for hole in range(25):
        column, row = spacing * (hole % 5 - 2), spacing * (hole // 5 - 2)
        distance = 0.0
        for j in range(len(x)):
            distance += cubed(squared(moved(x, centre, j, origin) - (row if j & 1 else column)))
        total += 1.0 / (first + hole + distance)
    return 1.0 / total


@objective
def foxholes(x: Vector, centre: Vector | None) -> float:
    """De Jong's fifth function, Shekel's foxholes."""
    return _holes(x, centre, FOXHOLES_ORIGIN, 16.0, 1)


@objective
def shekel(x: Vector, centre: Vector | None) -> float:
    """Ishimizu and Tagawa's f5. Its holes count from 0, so the deepest reaches 1/∞ = 0."""
    return _holes(x, centre, SHEKEL_ORIGIN, 20.0, 0)


@objective
def corana(x: Vector, centre: Vector | None) -> float:
    """Corana's parabola (Storn and Price 1997): flat pockets on a grid of 0.2."""
    total = 0.0
    for j in range(len(x)):
        size = abs(moved(x, centre, j))
        pocket = 0.2 * np.floor(5.0 * size + 0.49999)
        height = 0.15 * squared(max(pocket - 0.05, 0.0)) if abs(size - pocket) < 0.05 else size * size
        total += _CORANA_WEIGHTS[j & 3] * height
    return total


@objective
def griewank(x: Vector, centre: Vector | None) -> float:
    """Bujok 2013, f3."""
    squares, product = 0.0, 1.0
    for j in range(len(x)):
        z = moved(x, centre, j)
        squares += z * z
        product *= 1.0 - versine(z / math.sqrt(squared(math.tau) * (j + 1)))
    return squares / 4000.0 + abs(1.0 - product)  # abs keeps "reassoc" from adding the 1 first.


@objective
def rastrigin(x: Vector, centre: Vector | None) -> float:
    """Bujok 2013, f4."""
    total = 0.0
    for j in range(len(x)):
        z = moved(x, centre, j)
        total += z * z + 10.0 * versine(z)
    return total


@objective
def ackley(x: Vector, centre: Vector | None) -> float:
    """Bujok 2013, f1, with the constants folded into expm1 so that the minimum is exactly 0."""
    squares = ripples = 0.0
    for j in range(len(x)):
        z = moved(x, centre, j)
        squares += z * z
        ripples += versine(z)
    return -20.0 * math.expm1(-0.2 * math.sqrt(squares / len(x))) - math.e * math.expm1(-ripples / len(x))


@objective
def schwefel(x: Vector, centre: Vector | None) -> float:
    """Schwefel's problem 2.26 (Bujok 2013, f6)."""
    total = 0.0
    for j in range(len(x)):
        z = wrapped(x, centre, j, SCHWEFEL_ORIGIN, SCHWEFEL_LIMIT)
        # abs rounds each term before the sum, which then keeps its digits near the minimum.
        term = _SCHWEFEL_DEPTH - z * sin_pi(math.sqrt(abs(z)) * (1.0 / math.pi))
        total += abs(term) if abs(z) <= SCHWEFEL_LIMIT else term
    return total


@objective
def schwefel_2_21(x: Vector, centre: Vector | None) -> float:
    """CEC 2008, F2. Sizes order as their bits do, with NaN on top, and an integer maximum vectorises."""
    largest = np.int64(0)
    for j in range(len(x)):
        largest = max(largest, np.float64(abs(moved(x, centre, j))).view(np.int64))
    return float(np.int64(largest).view(np.float64))


@objective
def bohachevsky(x: Vector, centre: Vector | None) -> float:
    """Ishimizu and Tagawa's f7."""
    total = 0.0
    one = neighbour_offset()
    for j in range(len(x) - 1):
        a, b = moved(x, centre, j), moved(x, centre, j + one)
        total += a * a + 2.0 * b * b + 0.3 * versine(1.5 * a) + 0.4 * versine(2.0 * b)
    return total


@objective
def schaffer(x: Vector, centre: Vector | None) -> float:
    """Ishimizu and Tagawa's f9."""
    total = 0.0
    one = neighbour_offset()
    for j in range(len(x) - 1):
        radius = math.sqrt(squared(moved(x, centre, j)) + squared(moved(x, centre, j + one)))
        total += math.sqrt(radius) * (1.0 + 0.5 * versine(50.0 / math.pi * fifth_root(radius)))
    return total


@objective
def lennard_jones(x: Vector) -> float:
    """The energy of atoms at x = (x₀, y₀, z₀, x₁, …), in units of ε and σ (Wales and Doye 1997)."""
    total = 0.0
    for i in range(len(x) // 3):
        for j in range(i):
            square = 0.0
            for axis in range(3):
                square += squared(x[3 * i + axis] - x[3 * j + axis])
            attraction = 1.0 / cubed(square)
            total += attraction * (attraction - 1.0)
    return 4.0 * total
