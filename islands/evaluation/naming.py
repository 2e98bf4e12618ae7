"""`as_dict`: the user's functions, called with their variables by name."""

from typing import Any

import numpy as np

from islands.problem.space import Floats, Space


def by_name(code: Any, space: Space, vectorized: bool = False) -> Any:
    """Wrap `code` as a function of x. Matrices, test functions and programs take x as it is."""
    if isinstance(code, np.ndarray) or hasattr(code, "_islands_recipe"):
        return code
    if hasattr(code, "py_func"):
        return lambda x, *args: code(records(space, x if vectorized else x[None])[... if vectorized else 0], *args)
    if vectorized:
        return lambda x, *args: code(_columns(space, x), *args)
    return lambda x, *args: code(space.params(x), *args)


def _columns(space: Space, x: Floats) -> dict[str, Any]:
    columns: list[Any] = list(x.T.copy())
    for j in np.flatnonzero(space.whole).tolist():
        columns[j] = columns[j].astype(np.int64)
    for j, choice in space.choices.items():
        if choice.is_numeric:
            columns[j] = columns[j].astype(np.array(choice.values).dtype)
        else:
            is_uniform = {type(value) for value in choice.values} in ({str}, {bool})
            values = np.array(choice.values) if is_uniform else np.fromiter(choice.values, object)
            columns[j] = values[columns[j].astype(np.intp)]
    return dict(zip(space.names or (), columns, strict=True))


def records(space: Space, x: Floats) -> Any:
    """Return the points as a record array. numba takes no dict, but reads a record's fields in the same way."""
    columns = _columns(space, x)
    for name, column in columns.items():
        if column.dtype.kind == "O":
            raise TypeError(f"with as_dict, an njit function needs the choices of {name!r} all numbers or all text")
    table = np.empty(len(x), np.dtype([(name, column.dtype) for name, column in columns.items()], align=True))
    for name, column in columns.items():
        table[name] = column
    return table
