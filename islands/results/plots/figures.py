"""What all plots share: a figure, short labels, and an axis of values on which the end of a search still shows."""

import math
import os
import sys
import textwrap
from collections.abc import Sequence

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator, NullLocator

from islands.search.outcomes import Floats
from islands.support.text import printable

GREY = "0.4"
LARGEST = 1e150  # matplotlib's axes overflow near the ends of the floats.
_MOST_TICKS = 7


def new_figure(size: tuple[float, float], path: str | os.PathLike[str] | None) -> Figure:
    """Return an empty figure. With no `path` to save it to, it is pyplot's, for `pyplot.show()` or a notebook."""
    if path is not None:
        return Figure(size, layout="constrained")
    from matplotlib import pyplot

    figure = pyplot.figure(figsize=size, layout="constrained")

    def show_once() -> None:
        """Show the figure and close it, or a notebook would show it both as a value and as an open figure."""
        del vars(figure)["_ipython_display_"]
        pyplot.close(figure)
        sys.modules["IPython.display"].display(figure)

    if "inline" in matplotlib.get_backend():
        vars(figure)["_ipython_display_"] = show_once
    return figure


def thin_ticks(axes: Axes) -> None:
    """Keep the numbers along the bottom of a small panel few and short, so that they do not meet."""
    axes.locator_params(axis="x", nbins=4)
    axes.ticklabel_format(axis="x", scilimits=(-3, 5))


def fitted(text: str, width: int, lines: int = 1) -> str:
    """Wrap a user's name to `width`. What does not fit is cut from the middle, since names often differ last."""
    text, room = printable(text), width * lines
    text = text if len(text) <= room else f"{text[: room // 2]}…{text[room // 2 + 1 - room :]}"
    return "\n".join(textwrap.wrap(text, width))


class ValueAxis:
    """An axis of objective values: linear, or logarithmic if the worst dwarf the best, on both sides of 0 if needed.

    It reaches at most `decades` below 1, or below the worst value if that is smaller. The rest is mostly rounding.
    """

    def __init__(self, series: Sequence[Floats], maximize: bool, decades: int = 12) -> None:
        values = np.concatenate([_finite(each) for each in series])
        values = values[np.isfinite(values)]
        self.is_empty, self._scale = not len(values), "linear"
        if self.is_empty:
            return
        self._low, self._high = float(values.min()), float(values.max())
        best, worst = (self._high, self._low) if maximize else (self._low, self._high)
        if abs(worst) <= max(100 * abs(best), 1e50 / LARGEST):
            return
        self._scale = "symlog" if maximize or best < 0 else "log"
        floor = 10.0 ** (math.floor(math.log10(min(abs(worst), 1))) - decades)
        self._is_cut = abs(best) < floor
        # Where the best is zero, a decade below the nearest other value is far enough.
        nearest = abs(best) or float(abs(values[values != 0]).min()) / 10
        self._floor = 10.0 ** math.floor(math.log10(max(floor, nearest)))

    def place(self, values: Floats) -> Floats:
        """Return where to draw each value, or NaN if it cannot be drawn."""
        return np.maximum(_finite(values), self._floor) if self._scale == "log" else _finite(values)

    def prepare(self, axes: Axes, noun: str | None) -> None:
        """Set the scale and the ticks of the vertical axis, and label it with `noun` if there is one."""
        if noun:
            axes.set_ylabel(noun)
        if self._scale == "linear":
            axes.ticklabel_format(axis="y", useOffset=False, scilimits=(-4, 7))
        elif self._scale == "log":
            self._prepare_log(axes, is_labelled=bool(noun))
        else:
            self._prepare_symlog(axes)

    def _prepare_log(self, axes: Axes, is_labelled: bool) -> None:
        axes.set_yscale("log")
        # Set before anything is drawn: matplotlib warns of a logarithmic axis that has only one value so far.
        low, high = math.log10(max(self._low, self._floor)), math.log10(self._high)
        axes.set_ylim(10 ** (low - (0.14 if self._is_cut else 0.05) * (high - low)), 10 ** (high + 0.05 * (high - low)))
        if self._is_cut:
            axes.axhline(self._floor, color=GREY, linewidth=0.8, linestyle=":")
        if self._is_cut and is_labelled:
            # Below the line, where no curve goes.
            text, where = f"{self._floor:g} or less", axes.get_yaxis_transform()
            axes.annotate(text, (0.01, self._floor), (0, -3), where, "offset points", color=GREY, va="top", size=8)

    def _prepare_symlog(self, axes: Axes) -> None:
        """Set a scale whose straight part round zero is as long as a step between ticks, so no two labels meet."""
        first = round(math.log10(self._floor))
        spans = [math.log10(max(end, self._floor)) - first for end in (-self._low, self._high)]
        stride = math.ceil(sum(spans) / (_MOST_TICKS - 1)) or 1
        axes.set_yscale("symlog", linthresh=self._floor, linscale=stride)
        below, above = (10.0 ** np.arange(first, first + span + 0.01, stride) for span in spans)
        ticks = [*-below[::-1], 0.0, *above]
        axes.yaxis.set_major_locator(FixedLocator(ticks))
        axes.yaxis.set_minor_locator(NullLocator())
        # matplotlib's own margins are linear here, and would reach decades beyond zero.
        scale = axes.yaxis.get_transform()
        ends = scale.transform(np.array([self._low, self._high]))
        axes.set_ylim(*scale.inverted().transform(ends + 0.05 * (ends - ends[::-1])))


def _finite(values: Floats) -> Floats:
    return np.where(np.isfinite(values), values.clip(-LARGEST, LARGEST), np.nan)
