"""A test function set up for a run, and the ways to ask for one."""

import functools
import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import numba
import numpy as np
from numpy.typing import ArrayLike

from islands.functions._catalogue import ENTRIES, SUITES
from islands.functions._elementary import Stream, Vector
from islands.kernel.compiling.jit import compiled
from islands.support import checks

Item = TypeVar("Item")

_NOISE = 1  # Keeps the noise apart from a shift with the same seed.


class Function:
    """A test function with its box and its minimum. Made by `get` and `suite`.

    `optimum` is the minimum value (of the mean, if there is noise), or NaN where none is known.
    """

    def __init__(self, name: str, dim: int, shift: int | None, limits: tuple[float, float], seed: int) -> None:
        entry = ENTRIES[name]
        low, high = limits
        self.name = name
        self.dim = dim
        self.optimum = entry.optimum(dim)
        self._shift = shift
        self._limits = limits
        self._seed = seed
        self._centre: Vector | None = None
        self._islands_noise: Stream | None = None
        if shift is not None:
            self._centre = _seeded_point(shift, dim, low, high)
        elif entry.origin is not None:
            self._centre = np.full(dim, entry.origin)
            too_wide = entry.falls_outside and max(-low, high) > entry.limit
            if too_wide or not low <= entry.origin <= high:
                self.optimum = math.nan
        if entry.plain is None:
            self._islands_noise = np.random.PCG64([seed, _NOISE]).random_raw(1)

    @property
    def bounds(self) -> list[tuple[float, float]]:
        """One (low, high) pair per variable."""
        return [self._limits] * self.dim

    @property
    def x_optimum(self) -> Vector | None:
        """A point where `optimum` is reached, or None where none is known."""
        return None if self._centre is None or math.isnan(self.optimum) else self._centre.copy()

    def __call__(self, x: ArrayLike) -> float:
        point = np.array(x, dtype=np.float64)
        if point.shape != (self.dim,):
            raise ValueError(f"{self.name} takes {self.dim} numbers here, but x has shape {point.shape}")
        function, args = self._ready
        return function(point, *args)

    def __repr__(self) -> str:
        settings = ", ".join(f"{key}={value!r}" for key, value in self._islands_recipe()[1].items())
        return f"islands.functions.get({settings})"

    def __reduce__(self) -> tuple[Any, ...]:
        # Dispatchers would travel by value and be compiled again, so only the settings and the noise go.
        noise = None if self._islands_noise is None else {"_islands_noise": self._islands_noise.copy()}
        return Function, (self.name, self.dim, self._shift, self._limits, self._seed), noise

    @functools.cached_property
    def _ready(self) -> tuple[Callable[..., float], tuple[Any, ...]]:
        """The njit function and its arguments, compiled under the lock of the disk cache."""
        function, args = self._islands_compiled()
        compiled(function, (numba.float64[::1], *map(numba.typeof, args)))
        return function, args

    def _islands_compiled(self) -> tuple[Any, tuple[Any, ...]]:
        """Return the `function` and `args` with which a kernel calls `function(x, *args)`."""
        entry = ENTRIES[self.name]
        if self._islands_noise is not None:
            return entry.shifted, (self._centre, self._islands_noise)
        return (entry.plain, ()) if self._shift is None else (entry.shifted, (self._centre,))

    def _islands_recipe(self) -> tuple[str, dict[str, Any]]:
        """Return a factory and the plain keywords with which another process rebuilds this function."""
        return "islands.functions:get", {
            "name": self.name,
            "dim": self.dim,
            "shift": self._shift,
            "bounds": list(self._limits),
            "seed": self._seed,
        }


def names() -> list[str]:
    """Return the names that `get` takes."""
    return sorted(ENTRIES)


def get(
    name: str,
    dim: int | None = None,
    *,
    shift: int | None = None,
    bounds: Sequence[float] | None = None,
    seed: int = 0,
) -> Function:
    """Return the test function `name` in `dim` variables.

    `shift` seeds a point in the box to which the minimum moves. `bounds` is one (low, high) pair
    for all variables, in place of the usual box. `seed` seeds the noise of the quartic functions.
    """
    entry = _look_up("test function", name, ENTRIES)
    dim = entry.dim if dim is None else _checked_dim(name, dim, entry.dims)
    if shift is not None:
        shift = _checked_seed("shift", shift)
        if entry.shifted is None:
            raise ValueError(f"{name} has no single minimum point to shift; leave shift as None")
    limits = (-entry.limit, entry.limit) if bounds is None else _checked_limits(bounds)
    return Function(name, dim, shift, limits, _checked_seed("seed", seed))


def suite(paper: str, dim: int | None = None, *, shift: int | None = None, seed: int = 0) -> dict[str, Function]:
    """Return the functions of "bujok", "cec2008", "ishimizu" or "tasoulis" by name, in the paper's order and boxes.

    `dim` replaces the paper's dimensions, except in functions that exist in only one.
    """
    return {
        member.name: get(
            member.name,
            member.dim if dim is None or len(ENTRIES[member.name].dims) == 1 else dim,
            shift=shift if member.shifted else None,
            bounds=(-member.limit, member.limit),
            seed=seed,
        )
        for member in _look_up("suite", paper, SUITES)
    }


def _seeded_point(seed: int, dim: int, low: float, high: float) -> Vector:
    # numpy promises the same raw words in every version, but not the same `Generator.uniform`.
    words = np.random.PCG64(seed).random_raw(dim)
    point: Vector = low + (high - low) * ((words >> np.uint64(11)) * 2.0**-53)
    return point


def _look_up(kind: str, name: object, table: Mapping[str, Item]) -> Item:
    if isinstance(name, str) and name in table:
        return table[name]
    raise ValueError(f"unknown {kind} {name!r}; {checks.suggestion(name, table)}")


def _is_integer(value: object) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)


def _checked_dim(name: str, dim: int, allowed: range) -> int:
    if _is_integer(dim) and int(dim) in allowed:
        return int(dim)
    if len(allowed) == 1:
        wanted = f"{allowed.start}"
    elif allowed.step == 1:
        wanted = f"an integer of at least {allowed.start}"
    else:
        wanted = f"{allowed.step} times the number of atoms, and at least {allowed.start}"
    raise ValueError(f"dim of {name} must be {wanted}, not {dim!r}")


def _checked_seed(keyword: str, seed: int) -> int:
    if _is_integer(seed) and 0 <= int(seed) < 2**64:
        return int(seed)
    raise ValueError(f"{keyword} must be an integer seed from 0 to 2**64 - 1, not {seed!r}")


def _checked_limits(bounds: Sequence[float]) -> tuple[float, float]:
    try:
        low, high = bounds
        if low < high and math.isfinite(high - low):
            return float(low), float(high)
    except (TypeError, ValueError):
        pass
    raise ValueError(f"bounds must be one (low, high) pair of finite numbers with low < high, not {bounds!r}")
