"""What all plots share. Importing it says what to install if matplotlib is missing."""

import os
import sys
import textwrap

from islands.support.errors import IslandsError
from islands.support.text import printable

try:
    import matplotlib
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
except ImportError:
    raise IslandsError("plots need matplotlib: pip install matplotlib") from None

GREY = "0.4"
LARGEST = 1e150  # matplotlib's axes overflow near the ends of the floats.


def new_figure(size: tuple[float, float], path: str | os.PathLike[str] | None) -> Figure:
    """With no `path` to save it to, it is a pyplot figure, for `pyplot.show()` or a notebook."""
    if path is not None:
        return Figure(size, layout="constrained")
    from matplotlib import pyplot

    figure = pyplot.figure(figsize=size, layout="constrained")

    def show_once() -> None:
        """As a cell's value it would appear twice: once for that, and once as an open figure."""
        del vars(figure)["_ipython_display_"]
        pyplot.close(figure)
        sys.modules["IPython.display"].display(figure)

    if "inline" in matplotlib.get_backend():
        vars(figure)["_ipython_display_"] = show_once
    return figure


def thin_ticks(axes: Axes) -> None:
    """Few and short numbers along the bottom of a small panel, so that they do not meet."""
    axes.locator_params(axis="x", nbins=4)
    axes.ticklabel_format(axis="x", scilimits=(-3, 5))


def fitted(text: str, width: int, lines: int = 1) -> str:
    """A user's name, wrapped to `width`. What does not fit is cut from the middle, since names often differ last."""
    text, room = printable(text), width * lines
    text = text if len(text) <= room else f"{text[: room // 2]}…{text[room // 2 + 1 - room :]}"
    return "\n".join(textwrap.wrap(text, width))
