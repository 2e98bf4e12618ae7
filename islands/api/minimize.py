"""`minimize`: one call from a problem to its result, wherever it runs."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, Never, TypedDict, Unpack, overload

from islands.backends.choice import choose_backend
from islands.run import submission
from islands.run.call import Call, run
from islands.run.keywords import refuse_unknown

if TYPE_CHECKING:
    from islands.results.front import Front
    from islands.results.result import Result
    from islands.results.status import JobStatus
    from islands.settings.algorithms import Algorithm
    from islands.settings.migration import Migration

    _OneAlgorithm = str | Algorithm | Mapping[str, Any] | Callable[..., Any]


class _Keywords(TypedDict, total=False):
    args: Any
    vectorized: bool
    x0: Any
    integrality: Any
    constraints: Any
    equality_tol: float | None
    names: Sequence[str] | None
    maximize: bool | Sequence[bool]
    as_dict: bool
    residuals: bool
    noisy: bool
    on_error: str
    concurrency: int | None
    record: bool | None
    algorithm: _OneAlgorithm | Sequence[_OneAlgorithm]
    n_islands: int | None
    island_size: int | None
    mode: str | None
    topology: str | Mapping[int, Sequence[int]] | Sequence[Sequence[int]] | None
    migration: Migration | Mapping[str, Any] | None
    preset: str | None
    max_evals: float | None
    max_generations: int | None
    max_time: float | None
    target: float | None
    f_tol: float | None
    stop_when_settled: bool | None
    eval_timeout: float | None
    seed: Any
    callback: Callable[[JobStatus], object] | None
    progress: bool | None
    checkpoint: str | os.PathLike[str] | None
    workers: int | None
    cluster: Any


@overload
def minimize(
    fun: Callable[..., Any] | str, bounds: Any, *, objectives: Literal[1] = 1, **keywords: Unpack[_Keywords]
) -> Result: ...


@overload
def minimize(
    fun: Callable[..., Any] | str, bounds: Any, *, objectives: int, **keywords: Unpack[_Keywords]
) -> Front: ...


def minimize(
    fun: Callable[..., Any] | str,
    bounds: Any,
    *,
    args: Any = (),
    vectorized: bool = False,
    x0: Any = None,
    integrality: Any = None,
    constraints: Any = (),
    equality_tol: float | None = None,
    names: Sequence[str] | None = None,
    maximize: bool | Sequence[bool] = False,
    as_dict: bool = False,
    residuals: bool = False,
    objectives: int = 1,
    noisy: bool = False,
    on_error: str = "raise",
    concurrency: int | None = None,
    record: bool | None = None,
    algorithm: _OneAlgorithm | Sequence[_OneAlgorithm] = "auto",
    n_islands: int | None = None,
    island_size: int | None = None,
    mode: str | None = None,
    topology: str | Mapping[int, Sequence[int]] | Sequence[Sequence[int]] | None = None,
    migration: Migration | Mapping[str, Any] | None = None,
    preset: str | None = None,
    max_evals: float | None = None,
    max_generations: int | None = None,
    max_time: float | None = None,
    target: float | None = None,
    f_tol: float | None = None,
    stop_when_settled: bool | None = None,
    eval_timeout: float | None = None,
    seed: Any = None,
    callback: Callable[[JobStatus], object] | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    workers: int | None = None,
    cluster: Any = None,
    **unknown: Never,
) -> Result | Front:
    """Find the minimum of `fun(x, *args)` within `bounds`, by Differential Evolution on islands.

    The problem
        fun: a callable, a numba `@njit` function, a `Simulator`, or "package.module:name".
        bounds: for each variable a (low, high) pair, a `Log` or a `Choice`, in a list or a dict by name;
            or an object with `lb` and `ub`.
        args: further arguments for `fun`.
        vectorized: `fun` takes X of shape (n, D) and returns n values.
        x0: a starting point, several, or an earlier result's `evaluations`, which are not made again.
        integrality: for each variable, whether it is an integer; or the names of those that are.
        constraints: callables g(x) <= 0, or SciPy constraints.
        equality_tol: how closely an equality must hold; 1e-6 if left out.
        names: the variables' names, if `bounds` is not a dict.
        maximize: look for the maximum. With several objectives, a flag for each.
        as_dict: `fun` and the constraints get {name: value} in place of an array.
        residuals: `fun` returns a vector whose sum of squares is minimized. The result has standard errors.
        objectives: M > 1 if `fun` returns M numbers. The result is then a `Front`.
        noisy: `fun` is random. `result.fun` is then a mean of fresh evaluations, with `fun_stderr`.
        on_error: "skip" ranks last a point that raises or crashes, and counts it in `result.failures`.
        eval_timeout: seconds after which an evaluation is stopped and ranked last.

    When to stop. The first rule that holds ends the run. With none, it has 20,000 evaluations for each
    variable (at least 100,000), and ends earlier once more search has stopped helping.
        max_evals: evaluations over all islands.
        max_generations: generations of each island.
        max_time: seconds.
        target: a value that is good enough.
        f_tol: all members' values are within this of each other.
        stop_when_settled: whether to end once more search has stopped helping; True if no rule is given.

    The search
        algorithm: a name, an `Algorithm` or `DE`, a search class of your own, or a list with one for each island.
        n_islands: how many populations there are.
        island_size: the members of each.
        mode: "async", where no island waits, or "sync", where all exchange at once.
        topology: which islands send to which: a name such as "ring", or {island: [islands]}.
        migration: a `Migration`: when members leave, which, and whom they replace.
        preset: the name of a paper's settings.
        seed: makes the mode "sync" unless told otherwise, and the result the same on any number of workers.

    Where it runs
        workers: local processes; 0 for this process. If left out, the usable cores; an objective that cannot
            be sent to them, or gives other values there, then runs in this process with a warning.
        cluster: a connection file, a `LocalCluster`, or a `dask.distributed.Client`.
        concurrency: how many evaluations are in flight, each on any free worker. A run without a seed
            chooses it from the cost of an evaluation.

    Watching and keeping
        callback: given a `JobStatus` as the run goes; returning True stops it.
        progress: show live progress on standard error.
        record: keep every evaluation in `result.evaluations`; True if evaluations are shared among workers.
        checkpoint: a folder; the same call again resumes from it.

    Raises ValueError for bad settings, `ObjectiveError` if `fun` fails, `IslandsError` for other
    failures, and on Ctrl-C a KeyboardInterrupt whose `result` holds the best point so far.
    """
    keywords = dict(locals())
    refuse_unknown(unknown, keywords.keys() - {"unknown"})
    for name in "fun", "bounds", "checkpoint", "workers", "cluster", "unknown":
        del keywords[name]
    call = Call(*submission.sort_keywords(fun, bounds, keywords))
    if checkpoint is not None and equality_tol is None:
        call = dataclasses.replace(call, given_constraints=constraints)
    return run(call, choose_backend(workers, cluster), checkpoint).result
