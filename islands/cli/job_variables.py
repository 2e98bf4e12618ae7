"""A job file's variables: bounds, names, integrality and starting points."""

import os
from typing import Any

import islands
from islands.cli.job_keys import at, entries, keyed, refuse_if_misplaced
from islands.problem.bounds import make_space
from islands.problem.space import Space
from islands.results.base import load_any
from islands.support.errors import IslandsError, SettingsError

_KINDS = ("log", "choice")
_MEANT = dict.fromkeys(("values", "options", "categories", "categorical"), "choice")
_FORMS = "two numbers, [low, high], or { log = [low, high] } or { choice = [...] }"


def is_pair(given: Any) -> bool:
    return isinstance(given, list | tuple) and len(given) == 2 and all(type(side) in (int, float) for side in given)


def read_space(keywords: dict[str, Any], dim: int | None) -> Space:
    """Return the job's space, and rewrite bounds, names, integrality and x0 in `keywords` as `minimize` takes them."""
    bounds, names = keywords.get("bounds"), keywords.get("names")
    if bounds is None:
        raise SettingsError("missing; add a [bounds] table with a line such as width = [0, 10]", "bounds")
    if isinstance(bounds, dict):
        if names is not None:
            raise SettingsError("the [bounds] table names the variables already; leave out names", "names")
        listed, names = [(f"bounds.{name}", each) for name, each in bounds.items()], list(bounds)
    elif is_pair(bounds):
        if dim is None and not isinstance(names, list):
            raise SettingsError(f"for one variable write [{bounds}]; for several with these bounds, add dim", "bounds")
        listed = [("bounds", bounds)] * (dim or len(names or ()))
    else:
        listed = entries("bounds", bounds)
    variables = [_variable(key, each) for key, each in listed]
    if dim not in (None, len(listed)):
        raise SettingsError(f"dim is {dim}, but bounds has {len(listed)} variables; leave out dim", "dim")
    keywords.update(bounds=variables, names=names)
    names = make_space(variables, names=names).names

    integers = keywords.get("integrality")
    if isinstance(integers, str) or (isinstance(integers, list) and all(isinstance(each, str) for each in integers)):
        integers = dict.fromkeys([integers] if isinstance(integers, str) else integers, True)
    with at("integrality"):
        keywords["integrality"] = None if integers == {} else by_position(integers, names, missing=False)
    with at("x0"):
        keywords["x0"] = _starts(keywords.get("x0"), names)
    return make_space(variables, keywords["integrality"], keywords["x0"], names)


def by_position(given: Any, names: list[str] | None, missing: Any) -> Any:
    """Turn each table of values by variable into a list, with `missing` for the variables that it leaves out."""
    if isinstance(given, list):
        return [by_position(each, names, missing) for each in given]
    if not isinstance(given, dict):
        return given
    table = _by_name(given, names)
    return [table.get(name, missing) for name in names or ()]


def _variable(key: str, given: Any) -> Any:
    if is_pair(given):
        return given
    if isinstance(given, dict):
        with at(key):
            table = keyed(given, _KINDS, _MEANT)
            if list(table) == ["choice"]:
                return islands.Choice(table["choice"])
            if list(table) == ["log"] and is_pair(table["log"]):
                return islands.Log(*table["log"])
    with at("bounds"):
        refuse_if_misplaced(key.partition(".")[2])
    raise SettingsError(f"{key} must be {_FORMS}, not {given!r:.200}", key)


def _by_name(given: dict[str, Any], names: list[str] | None) -> dict[str, Any]:
    if names is None:
        raise SettingsError("the variables have no names; name them in a [bounds] table")
    return keyed(given, names)


def _starts(given: Any, names: list[str] | None) -> Any:
    if isinstance(given, str):
        return _earlier_run(os.path.expanduser(given))
    if isinstance(given, list) and names and len(given) and isinstance(given[0], dict | list):
        return [_starts(each, names) if isinstance(each, dict) else each for each in given]
    if not isinstance(given, dict):
        return given
    table = _by_name(given, names)
    if absent := [name for name in names or () if name not in table]:
        raise SettingsError(f"add a value for {absent[0]!r}")
    return table


def _earlier_run(path: str) -> Any:
    """Return a saved result's evaluations if it recorded them, or else its answer."""
    try:
        saved: Any = load_any(path)
    except (OSError, ValueError, IslandsError) as error:
        reason = error.strerror if isinstance(error, OSError) else error
        raise SettingsError(f"{path!r} is not a point, nor a result from --save: {reason}") from None
    return saved.evaluations or getattr(saved, "params", None) or saved.x
