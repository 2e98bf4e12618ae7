"""What is known of each function, and how each paper sets it up."""

import math
import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from islands.functions import _formulas, _plain

# The lowest known energies by number of atoms (Wales and Doye 1997).
_CLUSTER_ENERGIES = {
    2: -1.0,
    3: -3.0,
    4: -6.0,
    5: -9.103852,
    6: -12.712062,
    7: -16.505384,
    8: -19.821489,
    9: -24.113360,
    10: -28.422532,
    11: -32.765970,
    12: -37.967600,
    13: -44.326801,
    14: -47.845157,
    15: -52.322627,
    16: -56.815742,
    17: -61.317995,
    18: -66.530949,
    19: -72.659782,
    20: -77.177043,
    38: -173.928427,
    55: -279.248470,
}


def _from(smallest: int, step: int = 1) -> range:
    return range(smallest, sys.maxsize, step)


@dataclass(frozen=True)
class Definition:
    """One function. `shifted` takes (x, centre); a noisy one has no `plain`, and takes a stream too."""

    plain: Callable[..., float] | None
    shifted: Callable[..., float] | None
    limit: float  # The default box is ±limit.
    dim: int = 30
    dims: range = _from(1)
    origin: float | None = 0.0  # Every coordinate of the minimum, if it is known.
    optimum: Callable[[int], float] = lambda dim: 0.0
    falls_outside: bool = False  # Beyond ±limit there are values below the optimum.


ENTRIES = {
    "ackley": Definition(_plain.ackley, _formulas.ackley, 32.768),
    "bohachevsky": Definition(_plain.bohachevsky, _formulas.bohachevsky, 5.12, dims=_from(2)),
    "corana": Definition(_plain.corana, _formulas.corana, 1000.0, dim=4, dims=range(4, 5)),
    "foxholes": Definition(
        _plain.foxholes,
        _formulas.foxholes,
        65.536,
        dim=2,
        dims=range(2, 3),
        origin=_formulas.FOXHOLES_ORIGIN,
        optimum=lambda dim: 0.99800383779445,
    ),
    "griewank": Definition(_plain.griewank, _formulas.griewank, 600.0),
    "lennard_jones": Definition(
        _formulas.lennard_jones,
        None,
        2.0,
        dim=39,
        dims=_from(6, step=3),
        origin=None,
        optimum=lambda dim: _CLUSTER_ENERGIES.get(dim // 3, math.nan),
    ),
    "quartic": Definition(None, _formulas.quartic, 1.28, optimum=lambda dim: dim / 2),
    "quartic_gaussian": Definition(
        None, _formulas.quartic_gaussian, 1.28, dim=8, optimum=lambda dim: dim * math.sqrt(2 / math.pi)
    ),
    "rastrigin": Definition(_plain.rastrigin, _formulas.rastrigin, 5.12),
    "rosenbrock": Definition(_plain.rosenbrock, _formulas.rosenbrock, 2.048, dims=_from(2), origin=1.0),
    "schaffer": Definition(_plain.schaffer, _formulas.schaffer, 100.0, dims=_from(2)),
    "schwefel": Definition(
        _plain.schwefel,
        _formulas.schwefel,
        _formulas.SCHWEFEL_LIMIT,
        origin=_formulas.SCHWEFEL_ORIGIN,
        falls_outside=True,
    ),
    "schwefel_2_21": Definition(_plain.schwefel_2_21, _formulas.schwefel_2_21, 100.0),
    "shekel": Definition(_plain.shekel, _formulas.shekel, 65.536, dim=8, origin=_formulas.SHEKEL_ORIGIN),
    "sphere": Definition(_plain.sphere, _formulas.sphere, 5.12),
    "step": Definition(
        _plain.step, _formulas.step, _formulas.STEP_LIMIT, origin=_formulas.STEP_ORIGIN, falls_outside=True
    ),
}


class Member(NamedTuple):
    """A function as one paper uses it."""

    name: str
    dim: int
    limit: float
    shifted: bool = True


SUITES = {
    # Bujok 2013, Tab. II. He shifts only the functions whose minimum is the middle of the box.
    "bujok": (
        Member("ackley", 30, 30.0),
        Member("sphere", 30, 5.12),
        Member("griewank", 30, 400.0),
        Member("rastrigin", 30, 5.12),
        Member("rosenbrock", 30, 2.048, shifted=False),
        Member("schwefel", 30, 500.0, shifted=False),
    ),
    # Tang et al. 2007, F1 to F6, as in both papers of Tardivo et al.
    "cec2008": (
        Member("sphere", 1000, 100.0),
        Member("schwefel_2_21", 1000, 100.0),
        Member("rosenbrock", 1000, 100.0),
        Member("rastrigin", 1000, 5.0),
        Member("griewank", 1000, 600.0),
        Member("ackley", 1000, 32.0),
    ),
    # Ishimizu and Tagawa, section IV.A.
    "ishimizu": (
        Member("sphere", 16, 5.12),
        Member("rosenbrock", 8, 2.048),
        Member("step", 16, 5.12),
        Member("quartic_gaussian", 8, 1.28),
        Member("shekel", 8, 65.536),
        Member("rastrigin", 8, 5.12),
        Member("bohachevsky", 8, 5.12),
        Member("ackley", 8, 32.768),
        Member("schaffer", 8, 100.0),
    ),
    # Tasoulis et al. 2004, section IV, in the dimensions of Storn and Price 1997.
    "tasoulis": (
        Member("sphere", 3, 5.12),
        Member("rosenbrock", 2, 2.048),
        Member("step", 5, 5.12),
        Member("quartic", 30, 1.28),
        Member("foxholes", 2, 65.536),
        Member("corana", 4, 1000.0),
        Member("griewank", 10, 400.0),
    ),
}
