"""Saying which variables ended at a bound, where the optimum may lie outside the box."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

_NEAR, _ROUNDING = 1e-6, 1e-16
_MOST_NAMED = 5


def bound_notes(
    points: NDArray[np.float64],
    bounds: Sequence[tuple[float, float]],
    kinds: Sequence[str] | None,
    names: Sequence[str] | None,
    is_noted: Callable[[int, str], bool],
) -> list[str]:
    """A line for each side, on the variables that are there in all `points`, less those that are noted elsewhere.

    Nearness goes by the value's own size. A wide box says nothing about a variable's scale, but a narrow one does.
    """
    kind, (low, high), notes = np.array(kinds or ["real"] * len(bounds)), np.array(bounds).T, []
    for side, end in ("lower", low), ("upper", high):
        with np.errstate(all="ignore"):
            gaps, width = abs(points - end).max(axis=0), high - low
            # A choice, a switch of 0 or 1 and a fixed variable have nowhere else to be.
            has_room = (kind != "choice") & (width > np.char.endswith(kind, "integer"))
            is_at = gaps <= _NEAR * np.minimum(abs(points).min(axis=0), width)
            # Zero has no size, and searches end a rounding error from it. It may be a true value, so the gap is given.
            is_close = (end == 0) & (gaps <= _ROUNDING * np.minimum(width, 1))
        if not (found := [j for j in np.flatnonzero(has_room & (is_at | is_close)).tolist() if not is_noted(j, side)]):
            continue
        who = ", ".join(names[j] if names else f"x[{j}]" for j in found[:_MOST_NAMED])
        who += f" and {len(found) - _MOST_NAMED:,} more" * (len(found) > _MOST_NAMED)
        where = f"is at its {side} bound" if len(found) == 1 else f"are at their {side} bounds"
        notes.append(f"{who} {where}" + ("" if is_at[found].all() else f", to within {gaps[found].max():.1g}"))
    return notes
