"""CMA-ES over several islands: each draws a few samples, and all learn from everyone's.

An island keeps its own distribution and takes all samples as injected points (Hansen 2011). Islands that see
the same samples stay alike, and those that see them late or in part are drawn together.
"""

import math
from collections.abc import Mapping
from typing import Any

from islands.kernel.compiling.jit import step
from islands.kernel.linear import blend, dot
from islands.kernel.operators.trial import copy_row
from islands.kernel.records import cells, record_at
from islands.kernel.state import HANDOVER, VALUE, Array, State
from islands.search.cmaes import cholesky
from islands.search.cmaes.cholesky import CMAES, MATRICES, MEAN, SCALE, CmaEs, unfolded
from islands.search.compiled import FIRST_CELL

_CELLS = cells(CMAES)


@step
def plan(s: State, first: int, last: int) -> int:
    """Learn from the pooled samples, if there are any, and then draw this island's."""
    es, dim, width = record_at(s.memory, FIRST_CELL, _CELLS, CMAES), s.rules[0].dim, s.trials.shape[1]
    longest, table = math.sqrt(dim) + 2 * dim / (dim + 2), s.table
    for t in range(es.batch if es.has_pool else 0):
        z, y, rest = s.notes[t, :width], s.notes[t, width : 2 * width], s.scratch[0]
        for j in range(dim):
            y[j] = (table[MATRICES + 2 * dim + t, j] - table[MEAN, j]) / table[SCALE, j] if table[SCALE, j] else 0.0
        copy_row(y, rest)
        for k in range(dim):  # Solve Rᵀz = y.
            z[k] = rest[k] / table[MATRICES + dim + k, k]
            blend(1.0, rest, -z[k], table[MATRICES + dim + k])
        shortening = min(1.0, longest / math.sqrt(dot(z, z)))
        for j in range(dim):
            z[j], y[j] = (z[j] * shortening, y[j] * shortening) if shortening > 0.0 else (0.0, 0.0)
        s.outcomes[t, VALUE] = es.work[t]
    if es.has_pool:
        cholesky.learn(s, es)
    es.has_pool = False
    return cholesky.sample(s, es.own_samples)


@step
def select(s: State, first: int, last: int) -> int:
    return HANDOVER


class SharedCmaEs(CmaEs):
    """It hands over after every batch, and its owner then calls `pool`."""

    steps = plan, select

    @staticmethod
    def table_rows(dim: int) -> int:
        """The pooled samples follow CMA-ES's rows."""
        return CmaEs.table_rows(dim) + cholesky.most_samples(dim)

    def pool(self, points: Array, values: Array) -> None:
        """The next generation to learn from, which replaces any earlier one."""
        first, count = CmaEs.table_rows(self.dim), len(points)
        self.s.table[first : first + count, : self.dim] = unfolded(self.s.box[:, : self.dim], points)
        self.set_samples(count)
        self._record["work"][0, :count], self.state.has_pool = values, True

    def parts(self) -> dict[str, Array]:
        rows = CmaEs.table_rows(self.dim) + self.state.batch
        return {"record": self._record, "rows": self.s.table[:rows, : self.dim]}

    def restore(self, saved: Mapping[str, Any]) -> None:
        self.state.batch = int(saved["record"]["batch"][0])
        super().restore(saved)
