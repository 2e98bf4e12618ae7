"""What a run with one objective gives back."""

import os
import textwrap
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from islands.results.base import BaseResult, floats, labelled, with_shared_fields
from islands.results.fit import Fit
from islands.support.text import table, with_error

if TYPE_CHECKING:
    from matplotlib.figure import Figure


_SHOWN_VARIABLES = 20


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(BaseResult):
    """What `minimize` found. Print it for a summary; `plot` draws it, and `save` and `load` keep it as JSON.

    x, fun: the best point and its value, in your own units and sign. A feasible point beats all others.
    params: {name: value}, with integers as int and choices as you gave them; None if the variables have no names.
    constraint_violation: the summed violation at `x`, which is 0 if it is feasible.
    fun_stderr: with noisy=True, the standard error of `fun`, which is then a mean of fresh evaluations at `x`.
    fit: with residuals=True, the fit's statistics, of which `stderr`, `covariance` and `residuals` are also here.
    """

    __doc__ = with_shared_fields(__doc__)

    KIND: ClassVar[str] = "result"

    x: NDArray[np.float64]
    fun: float
    constraint_violation: float
    params: dict[str, Any] | None = None
    fun_stderr: float | None = None
    fit: Fit | None = None

    @property
    def stderr(self) -> NDArray[np.float64] | None:
        """With `residuals=True`: each variable's standard error, or NaN where the data give none."""
        return None if self.fit is None else self.fit.stderr

    @property
    def covariance(self) -> NDArray[np.float64] | None:
        """With `residuals=True`: the variables' covariance matrix."""
        return None if self.fit is None else self.fit.covariance

    @property
    def residuals(self) -> NDArray[np.float64] | None:
        """With `residuals=True`: the vector that the objective gave at `x`."""
        return None if self.fit is None else self.fit.residuals

    def __repr__(self) -> str:
        return describe(self, _SHOWN_VARIABLES)

    def _is_noted(self, variable: int, side: str) -> bool:
        return self.fit is not None and f"{side} bound" in self.fit.notes[variable]

    def plot(self, path: str | os.PathLike[str] | None = None) -> "Figure":
        """Draw the convergence, and what the run has shown of the problem. Needs matplotlib.

        With `path`, the picture is saved there; without, it is a pyplot figure, for `pyplot.show()` or a notebook.
        """
        from islands.results.plots.convergence import plot

        return plot(self, path)

    @classmethod
    def read_fields(cls, fields: Mapping[str, Any]) -> dict[str, Any]:
        x, names, stderr, fit = floats(fields["x"]), fields["names"], fields.get("fun_stderr"), fields.get("fit")
        if x.ndim != 1 or len(names or x) != len(x) or not isinstance(fields.get("params"), dict | None):
            raise ValueError("its x, names and params do not agree")
        return {
            "x": x,
            "fun": float(fields["fun"]),
            "constraint_violation": float(fields["constraint_violation"]),
            "params": fields.get("params", names and dict(zip(names, x.tolist(), strict=True))),
            "fun_stderr": None if stderr is None else float(stderr),
            "fit": None if fit is None else Fit.from_plain(fit),
        }


def describe(result: Result, most_variables: int | None = None) -> str:
    """Return the printed form. A value without a standard error has all its digits, so that it can be copied."""
    fun = repr(float(result.fun))
    if result.fun_stderr is not None:
        fun = "{} ± {} (standard error)".format(*with_error(result.fun, result.fun_stderr))
    point = _point(result, most_variables or len(result.x))
    values = result.x if result.params is None else list(result.params.values())
    rows = {
        "message": result.message,
        "success": result.success,
        "fun": fun,
        "violation": result.constraint_violation or None,
        "x": "\n".join(point if result.fit is None else result.fit.lines(values, result.names, most_variables)),
    }
    return labelled(rows | result.counter_rows())


def _point(result: Result, most: int) -> list[str]:
    left_out = len(result.x) - most
    rest = [f"... and {left_out:,} more"] if left_out > 0 else []
    if result.params is not None:
        return table([(name, repr(value)) for name, value in list(result.params.items())[:most]], "<<") + rest
    values = [repr(value) for value in result.x[:most].tolist()]
    return textwrap.wrap(f"[{', '.join(values + rest)}]", 68, subsequent_indent=" ", break_on_hyphens=False)
