"""An island's news for the result beyond its best point, as the plain data that the broker keeps for it."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from islands.island.logbook import Logbook
from islands.kernel.state import State, run_fields
from islands.search.outcomes import Floats
from islands.support import plain

FORMAT = 1
_MOST_CANDIDATES = 32


def remarks(s: State, logbook: Logbook, expects_noise: bool) -> dict[str, Any]:
    """What the user should be told of the objective. Most runs have nothing."""
    run, fields = run_fields(s), dict[str, Any]()
    if logbook.failures:
        fields["errors"] = logbook.errors
    if logbook.warning:
        fields["warning"] = logbook.warning
    if run.best_nfev and not run.saw_change:
        fields["only_value"] = run.best_value
    if run.saw_noise and not expects_noise:
        fields["saw_noise"] = True
    return fields


def pack(fields: Mapping[str, Any]) -> bytes:
    return plain.dumps({"format": FORMAT, **fields})


def candidates(findings: Sequence[bytes]) -> Floats:
    """For a closing phase: each island's first, from the best island on; then each one's second, and so on."""
    everyone = [fields for fields in map(plain.loads, filter(None, findings)) if "candidates" in fields]
    ranked = [fields["candidates"] for fields in sorted(everyone, key=lambda fields: fields["value"])]
    points = [each[k] for k in range(_MOST_CANDIDATES) for each in ranked if k < len(each)]
    return np.array(points[:_MOST_CANDIDATES])
