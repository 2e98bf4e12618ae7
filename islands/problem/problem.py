"""A problem as the user gave it, checked."""

import dataclasses
import importlib
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

from islands.problem import advice
from islands.problem.bounds import check_orientation, make_space
from islands.problem.constraints import Constraint, make_constraints
from islands.problem.space import Space
from islands.support import checks
from islands.support.errors import SettingsError
from islands.support.text import counted

KEYWORDS: tuple[str, ...] = ("args", "vectorized", "x0", "integrality", "constraints", "equality_tol", "names")
# These are settings, which `make_problem` only checks the problem against.
KEYWORDS += ("as_dict", "residuals", "objectives")


@dataclass(frozen=True)
class Problem:
    fun: Any
    args: tuple[Any, ...]
    vectorized: bool
    constraints: list[Constraint]
    space: Space
    # SciPy's meaning, for its front: an infeasible point's objective is infinite, and is not computed.
    skip_infeasible: bool = False
    checks: int = 0  # calls that were made to check `x0`'s evaluations
    plugins: Mapping[str, Any] = dataclasses.field(default_factory=dict)  # the code for each label in the settings
    allowed: Collection[str] | None = None  # on a worker that was started with --allow, its modules

    @property
    def label(self) -> str:
        if isinstance(self.fun, str):
            return self.fun[:200]
        return str(getattr(self.fun, "__name__", None) or getattr(self.fun, "name", type(self.fun).__name__))[:200]

    @property
    def codes(self) -> list[Any]:
        """The objective, then what gives each constraint's values."""
        return [self.fun, *(each.values for each in self.constraints)]

    def imported(self) -> "Problem":
        """Return the same problem, with each "module:name" replaced by what it names."""
        constraints = [dataclasses.replace(each, values=_imported(each.values)) for each in self.constraints]
        plugins = {label: _imported(code) for label, code in self.plugins.items()}
        return dataclasses.replace(self, fun=_imported(self.fun), constraints=constraints, plugins=plugins)


def make_problem(
    fun: Any,
    bounds: Any,
    *,
    args: Any = (),
    vectorized: Any = False,
    x0: Any = None,
    integrality: Any = None,
    constraints: Any = (),
    equality_tol: Any = None,
    names: Any = None,
    as_dict: Any = None,
    residuals: Any = None,
    objectives: Any = None,
    advise: bool = True,
) -> Problem:
    """With `advise`, it also speaks up about what is valid but probably not meant."""
    if not callable(fun) and not isinstance(fun, str):
        raise SettingsError(f"fun must be a callable or a 'module:name' string, not {fun!r}", "fun")
    space = make_space(bounds, integrality, x0, names)
    if hasattr(fun, "_islands_compiled") and fun.dim != space.count:
        raise SettingsError(f"{fun.name} takes {fun.dim} variables, but bounds has {space.count}", "bounds")
    tolerance = None if equality_tol is None else checks.number("equality_tol", equality_tol, 0)
    made = make_constraints(constraints, space, tolerance)
    for setting, code in [("fun", fun), *(("constraints", each.values) for each in made)]:
        if isinstance(code, str) and not re.fullmatch(r"\w+(\.\w+)*:\w+(\.\w+)*", code):
            raise SettingsError(f"{setting} as a string must be 'package.module:name', not {code!r}", setting)
        if isinstance(code, str) and ".py:" in code:
            raise SettingsError(f"{setting} names a module, not a file: write {code.replace('.py:', ':')!r}", setting)
    args = tuple(args) if isinstance(args, tuple | list) else () if args is None else (args,)
    vectorized = checks.flag("vectorized", vectorized)
    if as_dict is not None and checks.flag("as_dict", as_dict) and space.names is None:
        raise SettingsError("as_dict=True needs names for the variables: give bounds as a dict, or names", "as_dict")
    objectives = 1 if objectives is None else checks.count("objectives", objectives)
    check_known(space, objectives)
    if advise:
        check_orientation(bounds, space)
        advice.warn_of_likely_slips(space, made, has_tolerance=equality_tol is not None)
    return _with_simulators(Problem(fun, args, vectorized, made, space), None if residuals else objectives)


def _with_simulators(problem: Problem, values: int | None) -> Problem:
    """Each `Simulator` checks itself against the variables, and gives a copy for this job."""
    simulators = [code for code in problem.codes if hasattr(code, "_islands_prepare")]
    if not simulators:
        return problem
    if simulators[0] is problem.fun and (problem.args or problem.vectorized):
        setting = "args" if problem.args else "vectorized"
        raise SettingsError(f"{setting} is only for your own Python functions, not a Simulator; leave it out", setting)

    copies: dict[int, Any] = {}
    for code in simulators:
        if id(code) not in copies:
            is_objective = code is problem.fun
            copies[id(code)] = code._islands_prepare(
                problem.space, simulators, values if is_objective else None, is_objective
            )
    constraints = [
        dataclasses.replace(each, values=copies.get(id(each.values), each.values)) for each in problem.constraints
    ]
    return dataclasses.replace(problem, fun=copies.get(id(problem.fun), problem.fun), constraints=constraints)


def check_known(space: Space, objectives: int) -> None:
    if space.earlier is not None and (found := space.earlier.fun[0].size) != objectives:
        message = f"x0's evaluations have {counted(found, 'value')} for each point, but objectives={objectives}"
        raise SettingsError(message, "x0")


def import_name(reference: str) -> Any:
    module, _, path = reference.partition(":")
    found = importlib.import_module(module)
    for name in path.split("."):
        found = getattr(found, name)
    if not callable(found):
        raise TypeError(f"{reference} is not callable")
    return found


def _imported(code: Any) -> Any:
    return import_name(code) if isinstance(code, str) else code
