"""Choosing the length of a difference step from what earlier steps along the same variable have shown.

A variable's value and its bounds only hint at its scale: it may lie near 0, far from its origin, or between bounds
that stand for none. So the length is found by trial. The slopes on a step's two sides differ through curvature if it
is too long, and through rounding or a solver's noise if it is too short.
"""

import math
from typing import NamedTuple

_USABLE_ASYMMETRY, _AIMED_ASYMMETRY = 0.3, 1e-4
_CHECKING, _SHORTER, _LONGER, _LONGEST_LEAP = 1 / 8, 1e-3, 100.0, 1e8
# The residuals contain the model's noise, so noise cannot bend them by this many times their own length.
_BEYOND_NOISE = 5.0


class Trial(NamedTuple):
    """One length of step, taken to both sides."""

    length: float
    asymmetry: float  # how far the two slopes differ, relative to their mean; infinite if there is none
    effect: float  # the length of the change in the residuals; infinite if the model failed
    bend: float  # the length of the difference between the two sides' changes


class Limits(NamedTuple):
    shortest: float
    longest: float
    by_the_box: float  # the length that the bounds suggest


def next_length(trials: list[Trial], limits: Limits, residual_length: float) -> float | None:
    """The next length to try, or None if none is likely to do better."""
    trials = sorted(trials)
    best = min(range(len(trials)), key=lambda k: trials[k].asymmetry)
    if trials[best].asymmetry < _USABLE_ASYMMETRY:
        choices = [_refined(trials, best)]
    else:
        choices = _explored(trials, limits, residual_length)
    for choice in filter(None, choices):
        length = min(max(choice, limits.shortest), limits.longest)
        if all(not 0.5 < length / trial.length < 2 for trial in trials):
            return length
    return None


def _refined(trials: list[Trial], best: int) -> float | None:
    length, asymmetry, *_ = trials[best]
    if best == 0:
        has_longer = len(trials) > 1 and asymmetry > 0
        return length * (min(max(_AIMED_ASYMMETRY / asymmetry, _SHORTER), _CHECKING) if has_longer else _CHECKING)
    if best == len(trials) - 1:
        return length * _LONGER
    shorter, longer = trials[best - 1].length, trials[best + 1].length
    return _between(length, longer) or _between(shorter, length)


def _explored(trials: list[Trial], limits: Limits, residual_length: float) -> list[float | None]:
    """No step has given a slope yet. These are the lengths worth trying, the likeliest first."""
    first, last = trials[0], trials[-1]
    longer = last.length * (_LONGER if last.effect else _leap(limits.by_the_box / last.length))
    shorter = first.length * _SHORTER if first.effect else None
    for k, (length, _, effect, bend) in enumerate(trials):
        if effect == math.inf or bend > _BEYOND_NOISE * residual_length:
            may_all_be_too_long = not k or first.effect > residual_length
            return [shorter if may_all_be_too_long else _between(trials[k - 1].length, length), longer]
    return [longer, shorter, _between(trials[-2].length, last.length) if len(trials) > 1 and last.effect else None]


def _leap(factor: float) -> float:
    return min(max(factor, _LONGER), _LONGEST_LEAP)


def _between(shorter: float, longer: float) -> float | None:
    return math.sqrt(shorter) * math.sqrt(longer) if longer > 9 * shorter else None
