"""The islands, and the migrants that passed between them."""

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Circle, FancyArrowPatch
from matplotlib.ticker import MaxNLocator

from islands.results.base import migrants
from islands.results.plots.figures import GREY
from islands.search.outcomes import Floats

if TYPE_CHECKING:
    from islands.results.result import Result

MOST_NODES = 32  # More islands are drawn as a matrix.
_MOST_LABELLED_EDGES = 12


def draw_topology(axes: Axes, result: "Result", colours: list[Any]) -> None:
    if len(result.islands) > MOST_NODES:
        _matrix(axes, result)
    else:
        _graph(axes, result, colours)


def _traffic_title(result: "Result") -> str:
    topology = result.settings.get("topology")
    name = topology if isinstance(topology, str) else "custom"
    return f"Topology {name}:\n{migrants(result)}"


def _positions(result: "Result") -> Floats:
    """Place the islands clockwise from the top of the unit circle, with a star's hub in the middle."""
    n = len(result.islands)
    hubs = int(result.settings.get("topology") == "star" and n > 3)
    angles = 2 * np.pi * np.arange(n - hubs) / (n - hubs)
    return np.vstack([np.zeros((hubs, 2)), np.column_stack([np.sin(angles), np.cos(angles)])])


def _graph(axes: Axes, result: "Result", colours: list[Any]) -> None:
    positions = _positions(result)
    radius = min(0.15, 1.7 / len(positions))
    nodes = [Circle((x, y), radius, color=colour, zorder=3) for (x, y), colour in zip(positions, colours, strict=True)]
    for k, node in enumerate(nodes):
        axes.add_patch(node)
        ink = "black" if np.dot(colours[k][:3], (0.3, 0.59, 0.11)) > 0.62 else "white"
        axes.annotate(str(k), node.center, color=ink, ha="center", va="center_baseline", size=4 + 45 * radius)

    edges = {(source, target): count for source, target, count in result.traffic if count}
    busiest, few = max(edges.values(), default=0), len(edges) <= _MOST_LABELLED_EDGES
    for (source, target), count in edges.items():
        start, end = positions[source], positions[target]
        bend = 0.15 if (target, source) in edges else 0.0
        arrow = FancyArrowPatch(
            nodes[source].center,
            nodes[target].center,
            patchA=nodes[source],
            patchB=nodes[target],
            shrinkA=1,
            shrinkB=1,
            arrowstyle="-|>",
            connectionstyle=f"arc3,rad={bend}",
            mutation_scale=13 if few else 7,
            linewidth=0.4 + (1.6 if few else 0.7) * count / busiest,
            color=GREY,
            alpha=1 if len(edges) <= 4 * MOST_NODES else 0.25,
        )
        axes.add_patch(arrow)
        if few:
            # Short of the middle, where crossing arrows would put their labels in one spot.
            x, y = start + 0.45 * (end - start) + bend / 2 * np.array([end[1] - start[1], start[0] - end[0]])
            box = {"facecolor": "white", "edgecolor": "none", "pad": 1}
            axes.text(x, y, f"{count:,}", ha="center", va="center", size=8, bbox=box)
    axes.set(xlim=(-1.2, 1.2), ylim=(-1.2, 1.2), aspect="equal", anchor="N")
    axes.set_title(_traffic_title(result), size=10)
    axes.set_axis_off()


def _matrix(axes: Axes, result: "Result") -> None:
    n = len(result.islands)
    sources, targets, counts = np.array(result.traffic, float).reshape(-1, 3).T
    side = max(170 / n, 1.5)  # points
    cells = axes.scatter(targets, sources, side**2, counts, marker="s", linewidths=0, cmap="viridis_r", vmin=0)
    if len(counts):
        axes.figure.colorbar(cells, ax=axes, label="migrants sent", shrink=0.6, ticks=MaxNLocator(integer=True))
    axes.set(xlim=(-1, n), ylim=(n, -1), aspect="equal", xlabel="to island", ylabel="from island")
    axes.set_title(_traffic_title(result), size=10)
