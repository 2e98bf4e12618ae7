"""What a run has shown of the problem: the value against each variable, and a fit's residuals and correlations."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import SubFigure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from islands.results.evaluations import Evaluations
from islands.results.fit import Fit
from islands.results.plots.figures import GREY, LARGEST, ValueAxis, fitted, thin_ticks
from islands.search.outcomes import Floats

if TYPE_CHECKING:
    from islands.results.result import Result

_MOST_VARIABLES, _COLUMNS = 12, 4
_MOST_POINTS, _DECADES = 4000, 6
_MOST_NUMBERED_CELLS, _MOST_NAMED_CELLS = 9, 20
_MOST_NAMED_CHOICES = 9
_TURNED: dict[str, Any] = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}


def variable_rows(result: "Result") -> int:
    return math.ceil(min(len(result.x), _MOST_VARIABLES) / _COLUMNS)


def sampled(evaluations: Evaluations) -> np.ndarray:
    """Return rows that are spread evenly over the run, and few enough to draw."""
    return np.arange(0, len(evaluations), math.ceil(len(evaluations) / _MOST_POINTS))


def draw_variables(figure: SubFigure, result: "Result", evaluations: Evaluations) -> None:
    rows = sampled(evaluations)
    x, fun = evaluations.x[rows], evaluations.fun[rows]
    feasible = evaluations.violation[rows] == 0
    is_good, has_failed = feasible & np.isfinite(fun), ~np.isfinite(fun) & ~(evaluations.violation[rows] > 0)
    is_infeasible = ~feasible & ~has_failed
    values = ValueAxis([fun[is_good], np.array([result.fun])], bool(result.settings.get("maximize")), _DECADES)
    shown = min(len(result.x), _MOST_VARIABLES)
    grid = figure.add_gridspec(variable_rows(result), min(shown, _COLUMNS))
    more = f" (the first {shown} of {len(result.x):,})" * (shown < len(result.x))
    keys = "; at the top, " * bool((~is_good).any()) + " and ".join(
        ["grey is infeasible"] * bool(is_infeasible.any()) + ["red has failed"] * bool(has_failed.any())
    )
    figure.suptitle(f"Value against each variable{more}. Darker is later{keys}", x=0.01, ha="left", size=11)
    first = None
    for j in range(shown):
        axes = figure.add_subplot(grid[j // _COLUMNS, j % _COLUMNS], sharey=first)
        first = first or axes
        across = _prepare_variable(axes, result, evaluations, j, x[:, j])
        values.prepare(axes, None if j % _COLUMNS else "value")
        axes.xaxis.get_offset_text().set_fontsize(8)
        axes.tick_params(labelleft=j % _COLUMNS == 0, labelsize=8)
        order = {"c": rows[is_good], "cmap": "viridis_r", "vmin": 0, "vmax": len(evaluations)}
        axes.scatter(across[is_good], values.place(fun[is_good]), 7, linewidths=0, **order)
        for marked, colour, height in (is_infeasible, "0.6", 0.94), (has_failed, "tab:red", 0.98):
            heights = np.full(marked.sum(), height)
            axes.plot(across[marked], heights, "|", color=colour, alpha=0.5, ms=5, transform=axes.get_xaxis_transform())
        axes.axvline(np.clip(result.x[j], -LARGEST, LARGEST), color=GREY, linewidth=0.8, linestyle="--")
        axes.spines[["top", "right"]].set_visible(False)


def _prepare_variable(axes: Axes, result: "Result", evaluations: Evaluations, j: int, x: Floats) -> Floats:
    """Set up a variable's axis and return where to draw its points. A choice's are jittered, so that all show."""
    kind = result.kinds[j] if result.kinds else "real"
    # Long names go below the axis's power of ten.
    gap = 14 if max(map(len, (result.names or [""])[:_MOST_VARIABLES])) > 8 else 4
    axes.set_xlabel(fitted(_name(result, j), 24, lines=2), labelpad=gap, parse_math=False)
    if labels := evaluations.labels.get(j):
        step = math.ceil(len(labels) / _MOST_NAMED_CHOICES)
        names = [fitted(label, 14) for label in labels[::step]]
        turned = _TURNED if len(names) * max(map(len, names)) > 24 else {}
        axes.set_xticks(range(0, len(labels), step), names, parse_math=False, **turned)
        return x + np.random.default_rng(0).uniform(-0.2, 0.2, len(x))
    x = x.clip(-LARGEST, LARGEST)
    # Over a short range, a logarithmic axis has few round numbers, and matplotlib labels all the others too.
    if (kind.startswith("log") or kind == "choice") and 0 < 20 * x.min() < x.max():
        axes.set_xscale("log")
        axes.xaxis.set_major_locator(LogLocator(numticks=5))
        axes.xaxis.set_minor_formatter(NullFormatter())
    else:
        axes.xaxis.set_major_locator(MaxNLocator(integer=kind.endswith("integer"), steps=[1, 2, 2.5, 5, 10]))
        thin_ticks(axes)
    return x


def _name(result: "Result", j: int) -> str:
    return result.names[j] if result.names else f"x[{j}]"


def draw_fit(figure: SubFigure, result: "Result", fit: Fit) -> None:
    left, right = figure.subplots(1, 2, width_ratios=(1.7, 1))
    left.axhline(0, color=GREY, linewidth=0.8)
    left.plot(fit.residuals, ".", markersize=6 if len(fit.residuals) < 300 else 2)
    left.set(xlabel="residual's number", ylabel="residual")
    left.set_title("Residuals at the best point", loc="left")
    left.xaxis.set_major_locator(MaxNLocator(integer=True))
    left.spines[["top", "right"]].set_visible(False)

    count = len(result.x)
    right.set_facecolor("0.85")
    cells = right.imshow(np.ma.masked_invalid(fit.correlation), cmap="RdBu_r", vmin=-1, vmax=1)
    right.set_title("Correlations" + " (grey: none)" * bool(np.isnan(fit.correlation).any()), loc="left")
    figure.colorbar(cells, ax=right, shrink=0.8, ticks=(-1, 0, 1))
    if count <= _MOST_NAMED_CELLS:
        names = [fitted(_name(result, j), 14) for j in range(count)]
        is_crowded = count * max(map(len, names)) > 24
        turned = {"rotation": 90} if count > _MOST_NUMBERED_CELLS else _TURNED if is_crowded else {}
        right.set_xticks(range(count), names, size=8, parse_math=False, **turned)
        right.set_yticks(range(count), names, size=8, parse_math=False)
    for row, column in np.argwhere(np.isfinite(fit.correlation)) if count <= _MOST_NUMBERED_CELLS else ():
        value = fit.correlation[row, column]
        ink = "white" if abs(value) > 0.6 else "black"
        right.text(column, row, f"{value:.2f}", ha="center", va="center", color=ink, size=min(9, 50 / count))
