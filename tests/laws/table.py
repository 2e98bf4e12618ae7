"""The features that the laws are tested over. A new feature adds its row here, and so meets every other."""

import functools
import itertools
import os
import random
from dataclasses import dataclass, replace

from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st

# `problems` builds the first three, and `running` the last two.
TABLE = {
    "goal": ("scalar", "maximized", "residuals", "noisy", "front"),
    "constrained": (False, True),
    "variables": ("real", "log", "integer", "choice", "fixed", "wide", "grid"),
    "search": ("large budget", "as one", "small budget", "named", "plug-ins"),
    "route": ("one island", "islands", "shared", "vectorized", "njit", "optimizer", "resumed", "warm start"),
}
IS_FRESH = os.environ.get("ISLANDS_EXAMPLES") == "fresh"
DRAWN_IN_CI, DRAWN_WHEN_FRESH = 3, 60


@dataclass(frozen=True)
class Case:
    goal: str = "scalar"
    constrained: bool = False
    variables: str = "real"
    search: str = "large budget"
    route: str = "one island"
    seed: int = 0  # of the problem's data and of the run

    @property
    def has_large_budget(self):
        """The search "as one" has it too, with the DE that `auto` keeps for many variables."""
        return self.search in ("large budget", "as one")

    def but(self, **changes):
        return replace(self, **changes)


def pairs(row):
    return set(itertools.combinations(row.items(), 2))


@functools.cache
def covering(**narrowed):
    """Few cases in which every two features meet, chosen greedily. The same come up for every law."""
    axes = TABLE | narrowed
    rows = [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]
    random.Random(0).shuffle(rows)
    candidates, cases = [(pairs(row), row) for row in rows], []
    unmet = set().union(*(met for met, _ in candidates))
    while unmet:
        met, row = max(candidates, key=lambda candidate: len(candidate[0] & unmet))
        unmet -= met
        cases.append(Case(**row, seed=len(cases)))
    return cases


def law(where=None, **further):
    """Runs a test on a `case` for every pair of features, and on drawn ones. `where` narrows the table's rows.

    Each further argument is drawn from a tuple. The pairs' cases take its values in turn.
    """
    axes = TABLE | (where or {})
    drawn = {name: st.sampled_from(values) for name, values in axes.items()}
    cases = st.builds(Case, **drawn, seed=st.integers(0, 2**32))

    def decorate(test):
        test = given(case=cases, **{name: st.sampled_from(values) for name, values in further.items()})(test)
        turns = {name: random.Random(name).sample(values * 100, len(values) * 100) for name, values in further.items()}
        for k, case in enumerate([] if IS_FRESH else covering(**(where or {}))):
            test = example(case=case, **{name: values[k] for name, values in turns.items()})(test)
        # A case is a few words and a seed, so shrinking would only cost time.
        phases = [Phase.explicit, Phase.generate]
        return settings(max_examples=DRAWN_WHEN_FRESH if IS_FRESH else DRAWN_IN_CI, phases=phases)(test)

    return decorate


def without(axis, *values):
    return {axis: tuple(value for value in TABLE[axis] if value not in values)}
