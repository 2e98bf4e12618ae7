"""An island's state as plain data, all of it by name, with a format version."""

from typing import Any

from islands.island.upgrades import UPGRADES
from islands.kernel.state import Array, State
from islands.support import plain

FORMAT = 3

_WHOLE_ARRAYS = ("values", "traits", "born", "order", "best", "held", "basis")
_BATCH_ARRAYS = ("outcomes", "objectives", "notes")


def dump(s: State, rest: dict[str, Any]) -> bytes:
    """Only rows in use are written: the population, the archive, and the batch in hand."""
    run, capacity, dim = s.run[0], len(s.values), len(s.best)
    planned = run["planned"]
    return plain.dumps(
        {
            "format": FORMAT,
            "run": dict(zip(s.run.dtype.names or (), run.item(), strict=True)),
            "population": s.members[: run["size"] + run["guests"], :dim],
            "archive": s.members[capacity : capacity + run["archived"], :dim],
            "plans": {name: s.plans[name][:planned] for name in s.plans.dtype.names or ()},
            "trials": s.trials[:planned, :dim],
            **{name: getattr(s, name)[:planned] for name in _BATCH_ARRAYS},
            **{name: getattr(s, name) for name in _WHOLE_ARRAYS},
            **rest,
        }
    )


def read(data: bytes) -> dict[str, Any]:
    """Return a saved island in today's format, whichever it was saved in."""
    saved: dict[str, Any] = plain.loads(data)
    plain.check_format(saved, FORMAT, "a saved island")
    for version in range(saved["format"], FORMAT):
        saved = UPGRADES[version](saved) | {"format": version + 1}
    return saved


def restore(s: State, saved: dict[str, Any]) -> None:
    """Fill the arrays that all searches share. An algorithm that has changed may have more or less room."""
    run = s.run[0]
    for name in saved["run"].keys() & set(s.run.dtype.names or ()):
        run[name] = saved["run"][name]
    for name in (*_WHOLE_ARRAYS, *_BATCH_ARRAYS, "trials"):
        _fill(getattr(s, name), saved[name])
    for name, column in saved["plans"].items():
        _fill(s.plans[name], column)
    capacity = len(s.values)
    _fill(s.members[:capacity], saved["population"])
    _fill(s.members[capacity:], saved["archive"])
    run["guests"] = min(run["guests"], capacity - run["size"])
    run["archived"] = min(run["archived"], len(s.members) - capacity)


def _fill(array: Array, saved: Array) -> None:
    shared = tuple(slice(min(sizes)) for sizes in zip(array.shape, saved.shape, strict=True))
    array[shared] = saved[shared]
