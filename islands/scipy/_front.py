"""`differential_evolution`: from SciPy's arguments to a run of the engine, and back to SciPy's result."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

from scipy.optimize import OptimizeResult

from islands.scipy import _arguments as arguments
from islands.scipy._arguments import Request
from islands.scipy._classic import Generation
from islands.scipy._evaluation import CallerEvaluator
from islands.scipy._lone import LoneIsland
from islands.scipy._polish import polish_result
from islands.scipy._result import IN_PROGRESS, INFEASIBLE_RESULT, convergence, is_infeasible, result_of


def differential_evolution(
    func: Callable[..., Any],
    bounds: Any,
    args: Any = (),
    strategy: str | Callable[..., Any] = "best1bin",
    maxiter: int | None = 1000,
    popsize: int = 15,
    tol: float = 0.01,
    mutation: float | tuple[float, float] = (0.5, 1),
    recombination: float = 0.7,
    rng: Any = None,
    callback: Callable[..., Any] | None = None,
    disp: bool = False,
    polish: bool | Callable[..., Any] = True,
    init: Any = "latinhypercube",
    atol: float = 0,
    updating: str = "immediate",
    workers: int | Callable[..., Any] = 1,
    constraints: Any = (),
    x0: Any = None,
    *,
    integrality: Any = None,
    vectorized: bool = False,
    seed: Any = None,
) -> OptimizeResult:
    """Minimize `func(x, *args)` within `bounds`, as `scipy.optimize.differential_evolution` does.

    Each argument and each field of the result means what it means in SciPy 1.17. A numba `@njit`
    objective is called with no Python in between, and `workers=N` splits the population into
    islands on N processes. The random numbers differ from SciPy's, so the same `rng` takes another
    path.
    """
    source = arguments.random_source(rng, seed)
    immediate, vectorized = arguments.apply_overrides(updating, workers, vectorized)
    processes = arguments.process_count(workers)
    algorithm = arguments.classic_de(strategy, mutation, recombination, immediate)
    problem = arguments.scipy_problem(func, bounds, args, constraints, integrality, vectorized)
    points = arguments.first_population(problem.space, init, popsize, x0, strategy, source)
    request = Request(
        problem=arguments.with_points(problem, points),
        algorithm=algorithm,
        own_strategy=strategy if callable(strategy) else None,
        rng=source,
        seed=arguments.draw_seed(source),
        maxiter=arguments.generations(maxiter),
        tol=float(tol),
        atol=float(atol),
    )
    tell = arguments.result_callback(callback)
    watch = functools.partial(_asks_to_stop, request, tell, disp) if tell or disp else None

    here = CallerEvaluator(request.problem, workers if callable(workers) else None)
    with contextlib.ExitStack() as stack:
        remote = None
        if (processes := min(processes, request.size)) > 1:
            from islands.scipy._workers import Processes

            remote = stack.enter_context(Processes(request, processes))
        if remote and watch is None and remote.can_split:
            generation, message = remote.evolve()
        else:
            generation, message = LoneIsland(request, here, remote.evaluate if remote else None).evolve(watch)

        result = result_of(generation, problem, message)
        if polish and not problem.space.integer.all():
            polish_result(result, polish, constraints, disp, here, remote.mapped if remote else None)
            # Polishing has mixed this process's values with the workers'.
            result.nfev += remote.warn_if_different(generation) if remote else 0
    if is_infeasible(result):
        result.update(success=False, message=INFEASIBLE_RESULT.format(result.maxcv))
    return result


def _asks_to_stop(request: Request, tell: Callable[[Any], Any] | None, disp: bool, generation: Generation) -> bool:
    if disp:
        print(f"differential_evolution step {generation.nit}: f(x)= {generation.objectives.min()}")
    if tell is None:
        return False
    result = result_of(generation, request.problem, IN_PROGRESS)
    result.update(success=not is_infeasible(result), convergence=convergence(result.population_energies, request.tol))
    try:
        return bool(tell(result))
    except StopIteration:
        return True
