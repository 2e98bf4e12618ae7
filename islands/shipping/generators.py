"""Random generators that travel with an objective. Every worker gets a copy, and would draw the same numbers."""

import contextlib
import pickle
import random
import sys
from collections.abc import Iterable, Iterator
from typing import Any, Literal

# When a copy gets a seed of its own. "once drawn from" spares a generator that only serves as a fixed seed,
# and data that the objective draws in its first call and keeps.
Reseeding = Literal["never", "once drawn from", "at once"]

_WATCHED_SLICES = 64


def loaded_types() -> tuple[type, ...]:
    """Return the types of generator that can be in use. numpy loads its own only on first use."""
    numpy_random = sys.modules.get("numpy.random")
    return (random.Random, numpy_random.Generator, numpy_random.RandomState) if numpy_random else (random.Random,)


class Copies:
    """One worker's copies of a job's generators, which get seeds of their own as `reseeding` says."""

    def __init__(self, generators: Iterable[Any], reseeding: Reseeding) -> None:
        self._watched = [(each, pickle.dumps(each)) for each in generators if reseeding == "once drawn from"]
        self._slices_left = _WATCHED_SLICES
        for generator in generators if reseeding == "at once" else ():
            _reseed(generator)

    def reseed_those_drawn_from(self) -> None:
        """Reseed each watched generator whose state has changed. Call this after each slice of work."""
        watched, self._watched = self._watched, []
        for generator, as_shipped in watched:
            if pickle.dumps(generator) != as_shipped:
                _reseed(generator)
            elif self._slices_left > 0:
                self._watched.append((generator, as_shipped))
        self._slices_left -= 1


def with_global_ones(generators: Iterable[Any]) -> list[Any]:
    """Return the generators, and the modules `random` and `numpy.random`, which have the same methods."""
    return [*generators, *filter(None, (random, sys.modules.get("numpy.random")))]


def states(generators: Iterable[Any]) -> list[Any]:
    return [_state(each) for each in generators]


def _state(generator: Any) -> Any:
    if _is_new_style(generator):
        return generator.bit_generator.state
    return generator.get_state(legacy=False) if hasattr(generator, "get_state") else generator.getstate()


@contextlib.contextmanager
def preserved(generators: list[Any]) -> Iterator[None]:
    """What is drawn inside the block is drawn again after it."""
    before = states(generators)
    try:
        yield
    finally:
        for each, state in zip(generators, before, strict=True):
            if _is_new_style(each):
                each.bit_generator.state = state
            else:
                (each.set_state if hasattr(each, "set_state") else each.setstate)(state)


def _is_new_style(generator: Any) -> bool:
    return hasattr(type(generator), "bit_generator")


def _reseed(generator: Any) -> None:
    if _is_new_style(generator):
        generator.bit_generator.state = type(generator.bit_generator)().state
    else:
        try:
            generator.seed()
        except TypeError:  # A RandomState on a bit generator other than its own.
            generator.set_state(type(generator._bit_generator)().state)
