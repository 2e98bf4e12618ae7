"""A front as a picture: a scatter for two objectives, each pair for three, and parallel coordinates for more."""

import itertools
import os
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from islands.results.plots.figures import LARGEST, fitted, new_figure, thin_ticks
from islands.search.outcomes import Floats
from islands.support.text import counted

if TYPE_CHECKING:
    from islands.results.front import Front

_COLOURS = "viridis"


def plot(front: "Front", path: str | os.PathLike[str] | None, labels: Sequence[str]) -> Figure:
    values = np.clip(front.fun, -LARGEST, LARGEST)
    width, mark = (40, " (maximized)") if len(labels) <= 3 else (12, "\n(maximized)")
    # A dollar sign would start a formula.
    names = [
        fitted(label, width, lines=3).replace("$", r"\$") + mark * up
        for label, up in zip(labels, front.maximize, strict=True)
    ]
    if len(names) == 2:
        figure = new_figure((6.4, 4.8), path)
        _scatter(figure.add_subplot(), values, names, 0, 1)
    elif len(names) == 3:
        figure = new_figure((12.0, 4.2), path)
        for axes, pair in zip(figure.subplots(1, 3), itertools.combinations(range(3), 2), strict=True):
            _scatter(axes, values, names, *pair)
    else:
        figure = new_figure((max(10.0, 1.1 * len(names)), 4.8), path)
        _parallel_coordinates(figure.add_subplot(), values, names)
    title = f"{counted(len(front), 'non-dominated point')} from {counted(front.nfev, 'evaluation')}"
    figure.suptitle("no point was feasible; this one came nearest" if front.constraint_violation else title)
    if path is not None:
        figure.savefig(path)
    return figure


def _scatter(axes: Axes, values: Floats, names: list[str], across: int, up: int) -> None:
    size = 30 if len(values) <= 100 else 8
    axes.set(xlabel=names[across], ylabel=names[up], axisbelow=True)
    axes.grid(color="0.9")
    if len(names) == 2:
        axes.scatter(values[:, across], values[:, up], size, linewidths=0)
        return
    third = 3 - across - up
    dots = axes.scatter(values[:, across], values[:, up], size, values[:, third], cmap=_COLOURS, linewidths=0)
    thin_ticks(axes)
    thin_ticks(axes.figure.colorbar(dots, ax=axes, label=names[third], location="top", aspect=30).ax)


def _parallel_coordinates(axes: Axes, values: Floats, names: list[str]) -> None:
    """Draw a line for each point, coloured by the first objective. Each axis spans its own values."""
    columns = np.arange(len(names))
    axes.set(xlim=(-0.3, len(names) - 0.7), ylim=(-0.08, 1.08), yticks=[], frame_on=False)
    axes.set_xticks(columns, names)
    axes.tick_params(length=0)
    axes.vlines(columns, 0, 1, color="0.2", linewidth=1, zorder=3)
    if not len(values):
        return
    low, high = values.min(axis=0), values.max(axis=0)
    shares = np.divide(values - low, high - low, out=np.full(values.shape, 0.5), where=high > low)
    shares = shares[np.random.default_rng(0).permutation(len(shares))]  # or the last colour would cover the rest
    lines = [np.column_stack([columns, row]) for row in shares]
    alpha = min(1.0, 8 / len(values) ** 0.5)
    axes.add_collection(LineCollection(lines, array=shares[:, 0], cmap=_COLOURS, linewidths=0.8, alpha=alpha))
    for column in columns.tolist():
        axes.text(column, -0.02, f"{low[column]:.4g}", ha="center", va="top")
        axes.text(column, 1.02, f"{high[column]:.4g}", ha="center", va="bottom")
