"""The textbook forms as njit functions of x alone."""

from islands.functions import _formulas
from islands.functions._elementary import Vector
from islands.functions._formulas import objective


@objective
def ackley(x: Vector) -> float:
    """Ackley's function: 0 at the origin."""
    return _formulas.ackley(x, None)


@objective
def bohachevsky(x: Vector) -> float:
    """Bohachevsky's function, chained: 0 at the origin."""
    return _formulas.bohachevsky(x, None)


@objective
def corana(x: Vector) -> float:
    """Corana's parabola in 4 variables: 0 within 0.05 of the origin."""
    return _formulas.corana(x, None)


@objective
def foxholes(x: Vector) -> float:
    """Shekel's foxholes in 2 variables: 0.998004 near (-32, -32)."""
    return _formulas.foxholes(x, None)


@objective
def griewank(x: Vector) -> float:
    """Griewank's function: 0 at the origin."""
    return _formulas.griewank(x, None)


@objective
def rastrigin(x: Vector) -> float:
    """Rastrigin's function: 0 at the origin."""
    return _formulas.rastrigin(x, None)


@objective
def rosenbrock(x: Vector) -> float:
    """Rosenbrock's function: 0 at (1, …, 1)."""
    return _formulas.rosenbrock(x, None)


@objective
def schaffer(x: Vector) -> float:
    """Schaffer's function, chained: 0 at the origin."""
    return _formulas.schaffer(x, None)


@objective
def schwefel(x: Vector) -> float:
    """Schwefel's problem 2.26: within ±500, 0 at (420.9687, …)."""
    return _formulas.schwefel(x, None)


@objective
def schwefel_2_21(x: Vector) -> float:
    """Schwefel's problem 2.21, the largest absolute value: 0 at the origin."""
    return _formulas.schwefel_2_21(x, None)


@objective
def shekel(x: Vector) -> float:
    """Ishimizu and Tagawa's foxholes in any dimension: 0 at (-40, …, -40)."""
    return _formulas.shekel(x, None)


@objective
def sphere(x: Vector) -> float:
    """The sum of squares: 0 at the origin."""
    return _formulas.sphere(x, None)


@objective
def step(x: Vector) -> float:
    """De Jong's step function: within ±5.12, 0 where every variable is below -5."""
    return _formulas.step(x, None)
