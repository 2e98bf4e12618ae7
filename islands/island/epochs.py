"""Running an island's search in epochs: when one ends, and the local search that may end it."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from islands.kernel.state import EVOLVING, PROBING
from islands.search.combinators import Combinator
from islands.search.direct.hooke_jeeves import HookeJeeves
from islands.search.plugins import Plugin
from islands.search.protocol import NEVER, DirectEvaluator, Search, Status
from islands.settings.migration import Migration

LOCAL_SEARCH_EVALS_PER_VARIABLE = 20


class Epochs(Combinator):
    """The root of an island's searches. It takes their turns, so `proceed` never says "turn"."""

    _search: Search

    def __init__(self, search: Search, rule: Migration, usual_length: int) -> None:
        """`usual_length` is in generations."""
        super().__init__(context := search.context)
        self._search, self._rule, self._is_alone = search, rule, context.n_islands == 1
        self._when = (
            None if self._is_alone or rule.when is None else Plugin(context, str(rule.when), "maturity condition")
        )
        self._learning = context.options.get("local_search")
        self._learner: HookeJeeves | None = None  # while it has the island's leader
        self._is_self_timed = search.times_epochs and (context.at_maturity or self._is_alone)
        context.rule_fields.at_maturity = context.at_maturity and not (self._is_alone or search.times_epochs)
        self._length = 1 if self._when else usual_length
        if search.times_epochs and context.at_maturity:
            self._length = rule.longest_epoch or NEVER
        self._set_length()

    @property
    def current(self) -> Search:
        return self._learner or self._search

    @property
    def host(self) -> Search:
        return self._search

    def proceed(self, limit: int, direct: DirectEvaluator | None = None) -> Status:
        while (status := self.current.proceed(limit, direct)) in ("turn", "epoch"):
            if self._ends(status):
                self.context.run.epoch_start = self.context.run.generations
                self._set_length()
                return "epoch"
        return status

    def _set_length(self) -> None:
        """A lone island's epochs only pace its reports, so they grow with the run."""
        grown = self.context.run.epoch_start // 8 if self._is_alone and not self._learning else 0
        self.context.rule_fields.epoch_length = max(self._length, grown)

    def _ends(self, status: Status) -> bool:
        context, run = self.context, self.context.run
        if self._learner is not None:
            self._learner.finish(lamarckian=self._learning == "lamarckian")
            run.activity, self._learner = EVOLVING, None
            return True
        generations = run.generations - run.epoch_start
        is_timely = status == "epoch" or (self._search.next_turn() and self._is_self_timed)
        if not (is_timely or generations >= context.rule_fields.epoch_length) or not self._is_mature(generations):
            return False
        if self._learning and run.activity == EVOLVING:
            run.activity, self._learner = PROBING, HookeJeeves(context)
            self._learner.start_at_leader(LOCAL_SEARCH_EVALS_PER_VARIABLE * context.dim)
        return self._learner is None

    def _is_mature(self, generations: int) -> bool:
        """Ask the user's condition, if there is one."""
        if self._when is None or generations >= (self._rule.longest_epoch or NEVER):
            return True
        answer = self._when(self.population()[1].copy(), generations, self.context.run.epochs + 1)
        if not isinstance(answer, bool | np.bool_):
            self._when.refuse(f"must return True or False, not {answer!r:.200}")
        return bool(answer)

    def save(self) -> dict[str, Any]:
        return super().save() | {"learner": self._learner and self._learner.save()}

    def restore(self, saved: Mapping[str, Any]) -> None:
        self._search.restore(saved["search"])
        self._set_length()
        if saved["learner"]:
            self._learner = HookeJeeves(self.context)
            self._learner.restore(saved["learner"])
