"""A record spends its room on what it shows."""

import numpy as np
import pytest

import islands
from islands_broker.protocol import limits

TIMES = np.linspace(0, 1, 5000)


def misfit(x):
    return x[0] * np.exp(-x[1] * TIMES) - 2 * np.exp(-3 * TIMES) + 0.01 * np.sin(1e3 * TIMES)


@pytest.mark.parametrize("mode", ["sync", "async"])
@pytest.mark.parametrize("route", [{"record": True}, {"concurrency": 2}], ids=["own", "shared"])
def test_long_residuals_and_constraints_crowd_out_no_point_also_across_a_checkpoint(monkeypatch, tmp_path, mode, route):
    monkeypatch.setattr(limits, "JOURNAL_BYTES", 3 * TIMES.nbytes)
    keywords = {"algorithm": "de", "n_islands": 1, "island_size": 8, "seed": 1, "mode": mode, "workers": 0} | route
    keywords |= {"residuals": True, "constraints": lambda x: x[0] * TIMES - 9, "checkpoint": tmp_path}
    for budget in 50, 90:
        result = islands.minimize(misfit, [(0, 5)] * 2, max_evals=budget, **keywords)
        record = result.evaluations
        assert (len(record), record.unrecorded) == (result.nfev, 0)
        assert record.fun == pytest.approx([np.sum(misfit(x) ** 2) for x in record.x])
