from dataclasses import dataclass, field

import numpy as np
import pytest

from islands.support import plain
from islands.support.errors import IslandsError


@dataclass
class Part:
    row: np.ndarray
    pair: tuple = ()
    numbers: set[int] = field(default_factory=set)


class Whole(plain.Saved):
    count: int = 0
    _random: np.random.Generator
    _parts: dict[int, list[Part]]
    spare: Part | None = None

    def __init__(self):
        self._random, self._parts, self.unsaved = np.random.Generator(np.random.SFC64(1)), {}, "first"


def test_annotated_attributes_come_back_by_name_and_no_others():
    whole, other = Whole(), Whole()
    whole.count, whole.unsaved, whole.spare = 3, "changed", Part(np.ones(1))
    whole._parts = {4: [Part(np.arange(3.0), (1, "a"), {2**63, 5})]}
    whole._random.random()
    saved = plain.loads(plain.dumps(whole.save()))
    assert list(saved) == ["count", "random", "parts", "spare"]
    other.restore(saved)
    (part,) = other._parts[4]
    assert (part.row.tolist(), part.pair, part.numbers) == ([0, 1, 2], (1, "a"), {2**63, 5})
    assert (other.count, other.unsaved, other.spare.row.tolist()) == (3, "first", [1])
    assert other._random.random() == whole._random.random()


def test_a_missing_field_keeps_its_first_value_and_an_unknown_one_is_an_error():
    whole = Whole()
    whole.restore({"spare": None})
    assert whole.count == 0
    with pytest.raises(IslandsError, match="unknown field 'counter'"):
        whole.restore({"counter": 1})
