"""Islands that run one CMA-ES between them, because none could afford large samples alone.

Large samples are what sees through a rugged landscape. On such an island an epoch is one generation, and its
samples are its emigrants. The other islands run the DE and the small searches, and take up what the team finds.
"""

import math
from dataclasses import dataclass

import numpy as np

from islands.kernel.operators.exchange import FIRST_COORDINATE
from islands.kernel.state import VALUE, Array
from islands.search.auto import tuning
from islands.search.auto.situation import Situation
from islands.search.cmaes import cholesky
from islands.search.cmaes.shared import SharedCmaEs
from islands.search.compiled import Verdict
from islands.search.context import Context
from islands.search.de.success_history import RESTART
from islands.support.plain import Saved

# A sample's traits: SAMPLE where a member has its restarts, and the number of the team's search.
SAMPLE, SEARCH = -1.0, 2


def is_possible(context: Context) -> bool:
    return context.sources >= tuning.LEAST_SOURCES_FOR_TEAM and context.dim <= cholesky.MOST_VARIABLES_FOR_MATRIX


def samples_each(context: Context) -> int:
    """Return how many samples each island of the team draws in a generation; 0 if there is to be no team."""
    dim, usual = context.dim, cholesky.usual_samples(context.dim)
    if not is_possible(context) or not context.at_maturity or context.has_tolerance:
        return 0
    samples = context.budget / (tuning.TEAM_GENERATIONS_PER_VARIABLE * max(dim, 5))
    if not usual / 4 <= samples <= cholesky.most_samples(dim) / 2:
        return 0
    return max(round(samples), usual // 2, 2)


@dataclass(slots=True)
class TeamState:
    number: int = -1  # of the search in hand
    misses: int = 0  # searches in a row that bettered nothing
    to_beat: float = math.inf
    generations: int = 0  # since its last review
    samples: Array | None = None  # this island's latest, as emigrants


class Team(Saved):
    search: SharedCmaEs
    progress: TeamState

    def __init__(self, now: Situation, samples: int) -> None:
        self.now, self.samples = now, samples
        self.search, self.progress = SharedCmaEs(now.context), TeamState()

    @property
    def has_broken_up(self) -> bool:
        return self.progress.misses >= tuning.MOST_TEAM_MISSES

    def next_turn(self) -> None:
        now, progress, search = self.now, self.progress, self.search
        if progress.number < 0:
            self._begin(0)
            return
        progress.samples = rows = np.zeros((self.samples, FIRST_COORDINATE + now.dim))
        rows[:, 0], rows[:, FIRST_COORDINATE:] = (
            now.s.outcomes[: len(rows), VALUE],
            now.s.trials[: len(rows), : now.dim],
        )
        rows[:, 1 + RESTART], rows[:, 1 + SEARCH] = SAMPLE, progress.number
        progress.generations += 1
        if progress.generations * search.state.batch >= search.window:
            progress.generations = 0
            if search.review(now.best, tuning.PATIENCE) is not Verdict.GOING:
                self._begin(progress.number + 1)
                return
        search.pool(rows[:, FIRST_COORDINATE:], rows[:, 0])

    def welcome(self, migrants: Array) -> None:
        """A sample of a later search is the sign to begin that one too."""
        progress, theirs = self.progress, migrants[migrants[:, 1 + RESTART] == SAMPLE]
        if not len(theirs) or progress.number < 0 or self.has_broken_up:
            return
        if (latest := int(theirs[:, 1 + SEARCH].max())) > progress.number:
            self.now.update()
            self._begin(latest)
        rows = theirs if progress.samples is None else np.concatenate([progress.samples, theirs])
        rows = rows[rows[:, 1 + SEARCH] == progress.number][: cholesky.most_samples(self.now.dim)]
        if len(rows) > self.samples:
            self.search.pool(rows[:, FIRST_COORDINATE:], rows[:, 0])

    def _begin(self, number: int) -> None:
        """Every island of the team makes the same choice: from the middle of the box, or around the best point."""
        now, progress = self.now, self.progress
        if progress.number >= 0:
            es = self.search.state
            low = min(es.low, es.reviewed_low)
            # Other islands may have polished what it found.
            is_hit = low - now.best < tuning.TEAM_CREDIT * (progress.to_beat - now.best)
            progress.misses = 0 if is_hit and low < progress.to_beat - 1e-9 * abs(low) else progress.misses + 1
        progress.to_beat = now.best
        is_near, step = tuning.TEAM_STARTS[number % len(tuning.TEAM_STARTS)]
        if (is_near or now.is_unbounded) and now.best < math.inf:
            self.search.begin(now.best_point, step * now.extent(), self.samples)
        else:
            self.search.begin(now.lower + now.width / 2, step * now.width, self.samples)
        self.search.state.own_samples = self.samples
        progress.number, progress.generations, progress.samples = number, 0, None
