"""Fits that the second release saved in a descent, while it measured their errors, and at the end."""

from pathlib import Path

import numpy as np
import pytest

import islands
from islands.problem.bounds import make_space
from islands.results.fit import fit_of
from islands.support import plain

FOLDER = Path(__file__).parent / "0.2-fits"
T = np.linspace(0, 4, 12)
Y = 3 * np.exp(-1.3 * T) + 0.01 * np.cos(9 * T)
# The answers and standard errors of that release.
EXPECTED = {
    "free": ([3.00613674, 1.30341436], [0.0071551, 0.00547033]),
    "constrained": ([2.9412979, 1.2587021], [0.00922084, 0.00922084]),
}


@pytest.mark.parametrize(
    "file", ["free-descending", "free-closing", "free-done", "constrained-descending", "constrained-done"]
)
def test_it_goes_on_to_the_same_answer_and_errors(file):
    optimizer, kind = islands.Optimizer.load(FOLDER / file), file.partition("-")[0]
    while not optimizer.done:
        x = optimizer.ask()
        optimizer.tell(x, x[0] * np.exp(-x[1] * T) - Y, x.sum() - 4.2 if kind == "constrained" else None)
    result, (x, stderr) = optimizer.result(), EXPECTED[kind]
    assert result.x == pytest.approx(x, rel=1e-5) and result.stderr == pytest.approx(stderr, rel=1e-4)
    assert result.fit.is_minimum


@pytest.mark.parametrize("kind", EXPECTED)
def test_what_a_finished_job_reported_gives_the_same_errors(kind):
    fit = fit_of(plain.loads((FOLDER / f"{kind}-findings").read_bytes())["closing"], make_space([(0, 10), (0, 5)]))
    assert fit.stderr == pytest.approx(EXPECTED[kind][1], rel=1e-5) and fit.is_minimum and not fit.is_blurred
