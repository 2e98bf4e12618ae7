"""Compiled test functions with their boxes and minima.

`get` and `suite` give `Function` objects. The functions without noise are also here by name, as
njit functions of one float64 vector. Nothing is compiled until it is called.
"""

from islands.functions._formulas import lennard_jones
from islands.functions._function import Function, get, names, suite
from islands.functions._plain import (
    ackley,
    bohachevsky,
    corana,
    foxholes,
    griewank,
    rastrigin,
    rosenbrock,
    schaffer,
    schwefel,
    schwefel_2_21,
    shekel,
    sphere,
    step,
)

__all__ = [
    "Function",
    "ackley",
    "bohachevsky",
    "corana",
    "foxholes",
    "get",
    "griewank",
    "lennard_jones",
    "names",
    "rastrigin",
    "rosenbrock",
    "schaffer",
    "schwefel",
    "schwefel_2_21",
    "shekel",
    "sphere",
    "step",
    "suite",
]
