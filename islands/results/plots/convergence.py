"""A result as a picture: its convergence, and below that what the run has shown of the problem."""

import math
import os
from typing import TYPE_CHECKING, Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.lines import Line2D
from matplotlib.ticker import EngFormatter

from islands.results.plots.figures import GREY, ValueAxis, new_figure
from islands.results.plots.problem import draw_fit, draw_variables, sampled, variable_rows
from islands.results.plots.topology import MOST_NODES, draw_topology
from islands.support.text import counted, with_error

if TYPE_CHECKING:
    from islands.results.result import Result

# Inches.
_WIDTH, _CONVERGENCE_HEIGHT, _FIT_HEIGHT, _VARIABLES_HEIGHT = 10.0, 4.0, 3.2, 2.3
_MOST_MARKS = 40  # on one curve


def plot(result: "Result", path: str | os.PathLike[str] | None) -> Figure:
    fit, evaluations = result.fit, result.evaluations or None
    heights = [_CONVERGENCE_HEIGHT, *[_FIT_HEIGHT] * (fit is not None)]
    heights += [_VARIABLES_HEIGHT * variable_rows(result) + 0.3] * (evaluations is not None)
    figure = new_figure((_WIDTH, sum(heights)), path)
    parts = figure.subfigures(len(heights), 1, squeeze=False, height_ratios=heights)[:, 0]
    if _is_about_migration(result):
        _draw_islands(parts[0], result)
    else:
        _draw_convergence(parts[0].add_subplot(), result)
    if fit is not None:
        draw_fit(parts[1], result, fit)
    if evaluations is not None:
        draw_variables(parts[-1], result, evaluations)
    if path is not None:
        figure.savefig(path)
    return figure


def _is_about_migration(result: "Result") -> bool:
    """Say whether to draw each island. The default's share one population, over a graph that tells nothing."""
    settings, n = result.settings, len(result.islands)
    topology, migration = settings.get("topology"), settings.get("migration") or {}
    strides = [2**k for k in range((n - 1).bit_length())]
    is_default = topology == "full" or (isinstance(topology, list) and n > 16 and topology[0] == strides)
    return n > 1 and not (is_default and migration.get("replace") == "nobody")


def _prepare(axes: Axes, result: "Result", values: ValueAxis, noun: str, across: str) -> bool:
    """Set the title and the axes, and return whether there is anything to draw."""
    best = f"{result.fun:.8g}" if result.fun_stderr is None else " ± ".join(with_error(result.fun, result.fun_stderr))
    axes.set_title(f"Best {best} after {counted(result.nfev, 'evaluation')}", loc="left")
    axes.set_xlabel(across)
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    axes.spines[["top", "right"]].set_visible(False)
    if values.is_empty:
        axes.text(0.5, 0.5, "no feasible point with a finite value", ha="center", transform=axes.transAxes)
        axes.set(xticks=[], yticks=[])
        return False
    values.prepare(axes, noun)
    axes.grid(color="0.92")
    axes.set_axisbelow(True)
    return True


def _draw_convergence(axes: Axes, result: "Result") -> None:
    maximize, evaluations = bool(result.settings.get("maximize")), result.evaluations
    nfev, best = np.array(result.history, float).reshape(-1, 3).T[:2]
    every = np.empty(0) if not evaluations else np.where(evaluations.violation == 0, evaluations.fun, np.nan)
    earlier = evaluations.earlier if evaluations else 0
    nfev = nfev + earlier
    if evaluations and len(evaluations) == earlier + result.nfev:
        nfev, best = np.arange(1.0, len(every) + 1), (np.fmax if maximize else np.fmin).accumulate(every)
    is_noisy = bool(result.settings.get("noisy"))
    values = ValueAxis([best, every], maximize)
    if not _prepare(axes, result, values, "value" if evaluations else "best value", "evaluations"):
        return
    curve = values.place(best)
    marker = "s" if np.isfinite(curve).sum() == 1 else ""
    label = "the best single value so far" if is_noisy else "the best so far"
    axes.plot(nfev, curve, drawstyle="steps-post", marker=marker, linewidth=1.6, label=label, zorder=3)
    if earlier:
        axes.axvline(earlier + 0.5, color=GREY, linewidth=0.8, linestyle="--", label="the start of this run")
    if is_noisy:
        axes.axhline(result.fun, color="tab:orange", linestyle="--", label="the mean at the answer")
    if evaluations:
        rows = sampled(evaluations)
        axes.scatter(rows + 1, values.place(every[rows]), 5, color="0.7", linewidths=0, label="each evaluation")
    if evaluations or is_noisy:
        # Below, since the title may be of any length and the dots anywhere.
        axes.legend(frameon=False, fontsize=9, loc="upper center", bbox_to_anchor=(0.5, -0.16), ncols=4)
    axes.set_xlim(left=0)


def _draw_islands(figure: SubFigure, result: "Result") -> None:
    n = len(result.islands)
    if n <= 10:
        colours = [matplotlib.colormaps["tab10"](k) for k in range(n)]
    else:
        colours = [matplotlib.colormaps["turbo"](share) for share in np.linspace(0.05, 0.95, n)]
    left, right = figure.subplots(1, 2, width_ratios=(1.7, 1))
    _draw_each_island(left, result, colours)
    draw_topology(right, result, colours)


def _draw_each_island(axes: Axes, result: "Result", colours: list[Any]) -> None:
    histories = [np.array(island.history, float).reshape(-1, 3) for island in result.islands]
    values = ValueAxis([rows[:, 1] for rows in histories], bool(result.settings.get("maximize")))
    if not _prepare(axes, result, values, "best value", "evaluations on each island"):
        return
    labels, differ = _island_labels(result)
    crowded = len(histories) > MOST_NODES
    style: dict[str, Any] = {"linewidth": 0.6, "alpha": 0.5} if crowded else {"linewidth": 1.4}
    for k, rows in enumerate(histories):
        curve = values.place(rows[:, 1])
        alone = np.isfinite(curve).sum() == 1
        axes.plot(rows[:, 0], curve, color=colours[k], marker="s" if alone else "", label=labels[k], **style)
        arrivals = np.flatnonzero(np.diff(rows[:, 2], prepend=0) > 0)
        arrivals = arrivals[:: math.ceil(len(arrivals) / _MOST_MARKS) or 1]
        axes.scatter(rows[arrivals, 0], curve[arrivals], 3 if crowded else 20, color=colours[k], linewidths=0, zorder=3)
    axes.set_xlim(left=0)
    # The graph beside it already says which colour is which island.
    keys = list(axes.lines[-len(histories) :]) if differ and len(histories) <= 10 else []
    if any(island.adopted for island in result.islands):
        keys.append(Line2D([], [], color=GREY, marker="o", markersize=4, linestyle="", label="migrants adopted"))
    if keys:
        corner: Any = "lower right" if result.settings.get("maximize") else "upper right"
        axes.legend(handles=keys, frameon=False, loc="best" if differ else corner, fontsize=9)


def _island_labels(result: "Result") -> tuple[list[str], bool]:
    """Return a label for each island, and whether their algorithms differ."""
    listed = result.settings.get("algorithm")
    names = [each.get("strategy", each["name"]) for each in listed] if isinstance(listed, list) else []
    if len(set(names)) > 1:
        return [f"{k}: {name}" for k, name in enumerate(names)], True
    return [f"island {k}" for k in range(len(result.islands))], False
