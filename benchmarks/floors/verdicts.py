"""Floors that allow for luck, and the verdict on a row.

A set runs each of a row's cases once or a few times, each run with a seed of its own. A figure is a score's mean over
all runs. Its floor is a one-sided prediction limit, from the recorded sets, for the mean of MOST_SETS new ones.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from scipy import stats

RECORDED_SETS, FIRST_SETS, MOST_SETS = 6, 2, 6
# The chance that luck alone takes a figure past its floor. Summed over all figures it must stay under 1 in 20.
FALSE_ALARM = 0.0007


@dataclass(frozen=True)
class Measure:
    name: str
    sign: int  # 1 if more is better, else -1
    mishap: float  # how far a run that goes wrong moves its score
    is_logarithm: bool = False  # of the quantity to show, so that the figure is a geometric mean

    def shown(self, score):
        return 10**score if self.is_logarithm else score


@dataclass(frozen=True)
class Row:
    name: str
    work: str
    measures: tuple[Measure, ...]
    cases: Mapping[str, Callable]  # each takes a seed, and returns a score for each measure
    repeats: int = 1  # of each case in a set
    needs: str | None = None  # the environment variable that names its data's folder


def floor_of(scores, measure, repeats):
    """`scores` has a column for each case, and `repeats` rows for each recorded set.

    The cases are fixed, so only each one's scatter over seeds counts. A few sets can miss a rare failure altogether,
    so two mishaps are added to that scatter. The degrees of freedom are Welch and Satterthwaite's.
    """
    runs, cases = scores.shape
    variances = scores.var(axis=0, ddof=1)
    total = variances.sum() + 2 * measure.mishap**2 / (runs - 1)
    freedom = (runs - 1) * total**2 / (variances @ variances) if variances.any() else math.inf
    freedom = max(freedom, RECORDED_SETS - 1)  # In a short recording, one wild case would leave no floor at all.
    error = math.sqrt(total * (1 / runs + 1 / (MOST_SETS * repeats))) / cases
    return float(scores.mean() - measure.sign * stats.t.isf(FALSE_ALARM, freedom) * error)


def record(row, scores):
    """The row's entry in the file of floors. `scores` is indexed by run, case and measure."""
    figures = {
        measure.name: {
            "mean": round(float(each.mean()), 6),
            "floor": round(floor_of(each, measure, row.repeats), 6),
            "by_case": each.mean(axis=0).round(4).tolist(),
        }
        for measure, each in zip(row.measures, np.moveaxis(scores, 2, 0), strict=True)
    }
    described = {"work": row.work, "cases": list(row.cases), "repeats": row.repeats}
    return described | {"sets": len(scores) // row.repeats, "figures": figures}


def is_recorded(row, entry):
    """Whether the entry was made from the row as it is now."""
    present = row.work, list(row.cases), row.repeats, [measure.name for measure in row.measures]
    return entry is not None and (entry["work"], entry["cases"], entry["repeats"], list(entry["figures"])) == present


@dataclass(frozen=True)
class Verdict:
    measure: Measure
    figure: float
    floor: float
    recorded: float
    sets: int
    losers: list[str]  # the cases that fell, the furthest first

    @property
    def holds(self):
        return self.measure.sign * (self.figure - self.floor) >= 0

    @property
    def has_risen(self):
        """Whether it is as far ahead of the recorded mean as the floor is behind."""
        return self.measure.sign * (self.figure - self.recorded) > abs(self.recorded - self.floor)


def judge(row, entry, run_sets):
    """A verdict for each measure. `run_sets` gives the scores of a range of sets.

    A row that is past a floor after the first sets gets the rest, and is judged on them all.
    """
    scores = run_sets(range(FIRST_SETS))
    if not all(verdict.holds for verdict in _verdicts(row, entry, scores)):
        scores = np.concatenate([scores, run_sets(range(FIRST_SETS, MOST_SETS))])
    return list(_verdicts(row, entry, scores))


def _verdicts(row, entry, scores):
    sets = len(scores) // row.repeats
    for measure, means in zip(row.measures, scores.mean(axis=0).T, strict=True):
        recorded = entry["figures"][measure.name]
        gains = measure.sign * (means - recorded["by_case"])
        losers = [entry["cases"][k] for k in gains.argsort() if gains[k] < -1e-4]
        yield Verdict(measure, float(means.mean()), recorded["floor"], recorded["mean"], sets, losers)
