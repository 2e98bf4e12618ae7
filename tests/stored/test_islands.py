"""Islands that the second release saved in the middle of each of its searches."""

import zlib
from pathlib import Path

import numpy as np
import pytest

from islands.evaluation.choice import evaluator_for
from islands.island.island import Island
from islands.problem.problem import make_problem
from islands.settings import stored
from islands.support import plain
from tests.stepping import run_to
from tests.stored.problems import PROBLEMS

FILES = sorted((Path(__file__).parent / "0.2-islands").iterdir())
# What each one's best value falls below in its next 1,000 evaluations. The others only have to go on.
REACHES = {"descent": 10, "lbfgs": 2000, "learning": 10, "lm": 0.01, "sqp": 10, "surrogate": 4, "sweep": 10}


def opened(file):
    fields = plain.loads(zlib.decompress(file.read_bytes()))
    fun, bounds, keywords, _, index = PROBLEMS[fields["problem"]]
    problem = make_problem(fun, bounds, **keywords)
    settings = stored.from_stored(fields["settings"], problem.space.dim)
    return Island(evaluator_for(problem, settings, {}), settings, index, fields["state"]), fields


@pytest.mark.parametrize("file", FILES, ids=lambda file: file.name)
def test_it_goes_on_from_its_count_and_best_point(file):
    island, fields = opened(file)
    assert (island.nfev, island.best().value) == (fields["nfev"], fields["best"])
    again = Island(island._evaluator, island._settings, island.index, island.save())
    for each in island, again:
        run_to(each, fields["nfev"] + 1000)
    assert island.nfev == fields["nfev"] + 1000 or plain.loads(island.findings())["closing"]["count"] > 10
    assert island.best().value <= min(fields["best"], REACHES.get(file.name, np.inf))
    assert (again.standing(), again.best()) == (island.standing(), island.best())
    assert np.array_equal(again.search.population()[0], island.search.population()[0])
