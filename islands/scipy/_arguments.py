"""SciPy's arguments, checked and put in the engine's terms."""

import dataclasses
import inspect
import math
import numbers
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from islands.problem.problem import Problem, make_problem
from islands.problem.space import Floats, Space
from islands.settings import algorithms
from islands.support import checks, processes
from islands.support.errors import SettingsError
from islands_broker.protocol import limits

Random = np.random.Generator | np.random.RandomState

STRATEGIES = {
    f"{mutation.replace('-', '').replace('/', '')}{crossover}": f"{mutation}/{crossover}"
    for mutation in ("best/1", "best/2", "rand/1", "rand/2", "rand-to-best/1", "current-to-best/1")
    for crossover in ("bin", "exp")
}
_SAMPLINGS = ("latinhypercube", "sobol", "halton", "random")
_LEAST_POPULATION = 5
_DEFAULT_MAXITER = 1000
# From a function here, through `differential_evolution`, to its caller.
_CALLER = 3


@dataclass(frozen=True)
class Request:
    """The run that the caller asked for. The problem's guesses are the whole first population."""

    problem: Problem
    algorithm: algorithms.Algorithm
    own_strategy: Callable[..., Any] | None
    rng: Random
    seed: int
    maxiter: int
    tol: float
    atol: float

    @property
    def size(self) -> int:
        return len(self.problem.space.guesses)

    @property
    def immediate(self) -> bool:
        return bool(self.algorithm.options["updating"] == "steady-state")

    @property
    def never_converges(self) -> bool:
        """Whether the stop rule is turned off, as SciPy's users do with a negative tolerance."""
        return self.atol < 0 and self.tol <= 0

    @property
    def has_plain_stop_rule(self) -> bool:
        """Whether the tolerances are ones that a broker can apply."""
        return self.never_converges or (0 <= self.tol < math.inf and 0 <= self.atol < math.inf)

    def keywords(self, n_islands: int) -> dict[str, Any]:
        return {
            "algorithm": self.algorithm,
            "n_islands": n_islands,
            "island_size": -(-self.size // n_islands),
            "seed": self.seed,
            "max_generations": max(self.maxiter, 1),
            "_std_tol": None if self.never_converges else [max(self.tol, 0.0), self.atol],
            "_total_size": self.size,
        }


def random_source(rng: Any, seed: Any) -> Random:
    """Return the generator to draw from. With `seed` or with neither, numpy's legacy seeding applies."""
    if rng is not None and seed is not None:
        raise TypeError("differential_evolution() got multiple values for its random state: give rng or seed, not both")
    given = seed if rng is None else rng
    if given is None or given is np.random:
        return np.random.mtrand._rand
    if isinstance(given, Random):
        return given
    if rng is not None:
        return np.random.default_rng(rng)
    if not isinstance(seed, numbers.Integral):
        raise SettingsError(f"seed must be an integer, a RandomState or a Generator, not {seed!r}", "seed")
    return np.random.RandomState(int(seed))


def draw_seed(rng: Random) -> int:
    return int.from_bytes(rng.bytes(8), "little")


def apply_overrides(updating: Any, workers: Any, vectorized: Any) -> tuple[bool, bool]:
    """Return whether updating is immediate and whether `func` is vectorized, once `workers` has had its say."""
    if updating not in ("immediate", "deferred"):
        raise SettingsError(f"updating must be 'immediate' or 'deferred', not {updating!r}", "updating")
    parallel = workers != 1
    # Programs filter these warnings by their first words.
    if parallel and vectorized:
        warnings.warn("differential_evolution: the 'workers' keyword overrides vectorized=True", stacklevel=_CALLER)
    batching = "workers" if parallel else "vectorized" if vectorized else None
    if batching and updating == "immediate":
        warnings.warn(
            f"differential_evolution: the '{batching}' keyword has overridden updating; pass updating='deferred'"
            " to say that you expect this",
            stacklevel=_CALLER,
        )
    return updating == "immediate" and not batching, batching == "vectorized"


def process_count(workers: Any) -> int:
    """Return how many processes `workers` asks for. A map-like callable counts as one: this process calls it."""
    if callable(workers):
        return 1
    count = int(workers)
    if count < 1 and count != -1:
        raise RuntimeError(f"workers must be a positive number, -1 for all cores, or a map-like callable, not {count}")
    return processes.usable_cores() if count == -1 else count


def generations(maxiter: Any) -> int:
    return _DEFAULT_MAXITER if maxiter is None else max(0, checks.count("maxiter", maxiter, -(2**63), 2**63))


def classic_de(strategy: Any, mutation: Any, recombination: Any, immediate: bool) -> algorithms.Algorithm:
    """Return the algorithm for these arguments. With a callable strategy it only selects, so any mutation will do."""
    name = "best1bin" if callable(strategy) else strategy
    if not isinstance(name, str) or name not in STRATEGIES:
        raise SettingsError(f"unknown strategy {strategy!r}; {checks.suggestion(strategy, STRATEGIES)}", "strategy")
    F = np.asarray(mutation, float).ravel()
    if len(F) not in (1, 2) or not all(0 <= each < 2 for each in F.tolist()):
        raise SettingsError(f"mutation must be a number in [0, 2) or a pair of them, not {mutation!r}", "mutation")
    return algorithms.DE(
        STRATEGIES[name],
        F=[F[0], F[-1]],
        CR=checks.share("recombination", min(max(float(recombination), 0.0), 1.0)),
        repair="redraw",
        updating="steady-state" if immediate else "generational",
    )


def listed(constraints: Any) -> list[Any]:
    return list(constraints) if hasattr(constraints, "__len__") else [constraints]


def scipy_problem(func: Any, bounds: Any, args: Any, constraints: Any, integrality: Any, vectorized: bool) -> Problem:
    if not callable(func):
        raise SettingsError(f"func must be callable, not {func!r}", "func")
    for each in listed(constraints):
        if not isinstance(each, NonlinearConstraint | LinearConstraint | Bounds):
            message = f"constraints must be NonlinearConstraint, LinearConstraint or Bounds objects; got {each!r}"
            raise SettingsError(message, "constraints")
    problem = make_problem(
        func,
        bounds,
        args=() if args is None else tuple(args),
        vectorized=vectorized,
        integrality=np.asarray(integrality, bool).squeeze() if np.any(integrality) else None,
        constraints=listed(constraints),
        equality_tol=0,
        advise=False,
    )
    if problem.space.encoding is not None:
        raise SettingsError("Log and Choice are for islands.minimize; bounds here are (low, high) pairs", "bounds")
    return dataclasses.replace(problem, skip_infeasible=True)


def with_points(problem: Problem, points: Floats) -> Problem:
    return dataclasses.replace(problem, space=dataclasses.replace(problem.space, guesses=points))


def first_population(space: Space, init: Any, popsize: Any, x0: Any, strategy: Any, rng: Random) -> Floats:
    lower, upper = space.search_box()
    if isinstance(init, str):
        free = max(1, int(np.count_nonzero(lower < upper)))
        size = max(_LEAST_POPULATION, checks.count("popsize", popsize, 0) * free)
        if size > limits.ISLAND_SIZE or size * space.dim > limits.COORDINATES:
            raise SettingsError(f"popsize={popsize} gives {size:,} members, over the engine's limit", "popsize")
        points = lower + _unit_sample(init, size, space.dim, rng) * (upper - lower)
    else:
        points = np.array(init, float)
        if points.ndim != 2 or points.shape[1] != space.dim or len(points) < _LEAST_POPULATION:
            message = f"init must have {space.dim} columns and at least {_LEAST_POPULATION} rows, not {points.shape}"
            raise SettingsError(message, "init")
        if np.isnan(points).any():
            raise SettingsError("init holds NaN", "init")
    if x0 is not None:
        points[0] = _guess(space, x0)
    if not callable(strategy) and len(points) < (least := algorithms.STRATEGIES[STRATEGIES[strategy]]):
        raise SettingsError(f"{strategy} needs {least} members, not {len(points)}; raise popsize", "popsize")
    clipped: Floats = np.clip(points, lower, upper)
    return clipped


def _guess(space: Space, x0: Any) -> Floats:
    guess = np.asarray(x0, float).ravel()
    if len(guess) not in (1, space.dim):
        raise SettingsError(f"x0 must hold {space.dim} numbers, not {len(guess)}", "x0")
    for j in np.flatnonzero(~((space.lower <= guess) & (guess <= space.upper))):
        raise SettingsError(f"x0 is outside the bounds ({space.lower[j]}, {space.upper[j]}) of variable {j}", "x0")
    return guess


def _unit_sample(method: str, size: int, dim: int, rng: Random) -> Any:
    if method not in _SAMPLINGS:
        raise SettingsError(f"unknown init {method!r}; {checks.suggestion(method, _SAMPLINGS)}", "init")
    generator = np.random.default_rng(draw_seed(rng))
    if method == "random":
        return generator.random((size, dim))
    if method == "latinhypercube":
        # scipy.stats has one too, but importing it takes longer than most runs.
        strata = generator.permuted(np.tile(np.arange(size), (dim, 1)), axis=1).T
        return (strata + generator.random((size, dim))) / size
    from scipy.stats import qmc

    if method == "sobol":
        return qmc.Sobol(dim, rng=generator).random_base2((size - 1).bit_length())
    return qmc.Halton(dim, rng=generator).random(size)


def result_callback(callback: Any) -> Callable[[Any], Any] | None:
    """Return either style of callback as a function of the intermediate result."""
    if callback is None:
        return None
    if list(inspect.signature(callback).parameters) == ["intermediate_result"]:
        return lambda result: callback(intermediate_result=result)
    return lambda result: callback(result.x.copy(), result.convergence)
