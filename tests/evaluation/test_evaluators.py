"""Every kind of evaluator gives the same values, by each of its ways in."""

import math
import os
import time
import tracemalloc

import numba
import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint

from islands.evaluation.choice import evaluator_for
from islands.kernel import calls
from islands.problem.problem import KEYWORDS, make_problem
from islands.problem.returns import BadReturn
from islands.problem.variables import Choice, Log
from islands.search.outcomes import FAILED, OK, TIMED_OUT
from islands.settings import resolve
from islands.shipping.package import ship
from islands.support.errors import ObjectiveError

BOX = [(-5, 5)] * 3
POINTS = np.random.default_rng(1).uniform(-5, 5, (20, 3))


def make(fun, bounds=BOX, **keywords):
    problem = make_problem(fun, bounds, **{name: keywords[name] for name in keywords.keys() & KEYWORDS})
    settings = resolve.resolve(keywords, problem.space.dim, workers=0)
    return evaluator_for(problem, settings, ship(problem) if "eval_timeout" in keywords else {})


def outcomes_of(evaluator, points=POINTS):
    parts = []
    while (done := sum(map(len, parts))) < len(points):
        parts.append(evaluator.outcomes(points[done:]))
    return parts[0].joined(parts)


def lean(evaluator, points=POINTS):
    found, done = np.zeros((2, len(points))), 0
    while done < len(points):
        done += evaluator.evaluate(points[done:], found[0, done:], found[1, done:])
    return found


@numba.njit
def _by_address(address, arguments, points, found, vectors):
    for k in range(len(points)):
        found[0, k], found[1, k] = calls.call_objective(address, points[k].copy(), arguments, vectors[k])


def as_the_driver_does(evaluator, points=POINTS, width=0):
    found, vectors = np.zeros((2, len(points))), np.zeros((len(points), width))
    _by_address(evaluator.address, evaluator.arguments, points, found, vectors)
    return found, vectors


def three_kinds(fun, bounds=BOX, **keywords):
    rows = lambda X: np.array([fun(x) for x in X])  # noqa: E731
    return [
        make(fun, bounds, **keywords),
        make(rows, bounds, vectorized=True, **keywords),
        make(numba.njit(fun), bounds, **keywords),
    ]


MATRIX = np.random.default_rng(2).normal(size=(2, 3))


@pytest.mark.parametrize(
    ("fun", "keywords"),
    [
        (lambda x: x[0] * x[1] + x[2], {"maximize": True}),
        (lambda x: x[0] * np.arange(40.0) / 7 + x[1], {"residuals": True}),
        (lambda x: (x[0], x[1] * x[2] if x[2] > 0 else np.nan), {"objectives": 2, "maximize": [False, True]}),
        (lambda x: x[0], {"constraints": [LinearConstraint(MATRIX, -1, [0, 1]), numba.njit(lambda x: x[1:] / 3)]}),
    ],
    ids=["maximize", "residuals", "objectives", "constraints"],
)
def test_all_kinds_and_ways_give_the_same_bits(fun, keywords):
    evaluators = three_kinds(fun, **keywords)
    first = outcomes_of(evaluators[0])
    for evaluator in evaluators:
        outcomes = outcomes_of(evaluator)
        for field in "objective", "violation", "vectors", "constraints", "lower", "upper", "status":
            np.testing.assert_array_equal(getattr(outcomes, field), getattr(first, field))
        np.testing.assert_array_equal(lean(evaluator), [first.objective, first.violation])
        assert np.all(outcomes.seconds > 0)
    found, vectors = as_the_driver_does(evaluators[2], width=keywords.get("objectives", 0))
    np.testing.assert_array_equal(found, [first.objective, first.violation])

    given = np.array([fun(x) for x in POINTS])
    if "objectives" in keywords:
        np.testing.assert_array_equal(vectors, given * [1, -1])
        np.testing.assert_array_equal(first.vectors, vectors)
        np.testing.assert_array_equal(first.objective, np.where(POINTS[:, 2] > 0, POINTS[:, 0], np.nan))
    elif "residuals" in keywords:
        assert first.objective == pytest.approx((given**2).sum(axis=1))
        np.testing.assert_array_equal(first.vectors, given)
    elif "maximize" in keywords:
        np.testing.assert_array_equal(first.objective, -given)
    else:
        assert first.constraints == pytest.approx(np.hstack([POINTS @ MATRIX.T, POINTS[:, 1:] / 3]))
        assert (first.lower.tolist(), first.upper.tolist()) == ([-1, -1, -np.inf, -np.inf], [0, 1, 0, 0])


def test_compiled_and_python_code_decode_alike():
    bounds = [Log(3e-7, 7e3), Choice(list("abcd")), Log(1, 900), Choice([4.7, 1, 22]), (0, 1), Choice([None, 1])]
    start = [0.1, "c", 17, 22, 0.5, None]
    evaluators = three_kinds(lambda x: x, bounds, objectives=6, integrality=[0, 0, 1, 0, 0, 0], x0=start)
    space = evaluators[0].problem.space
    points = np.random.default_rng(3).uniform(space.lower, space.upper, (500, space.dim))
    points = np.vstack([space.lower, space.upper, space.guesses, points])
    seen = [outcomes_of(each, points).vectors for each in evaluators]
    seen.append(as_the_driver_does(evaluators[2], points, 6)[1])
    assert len({each.tobytes() for each in seen}) == 1
    assert seen[0][:3].tolist() == [[3e-7, 0, 1, 1, 0, 0], [7e3, 0, 900, 22, 1, 1], [0.1, 2, 17, 22, 0.5, 0]]


@pytest.mark.parametrize(
    ("fun", "args"),
    [
        (numba.njit(lambda x, on, pair: x[0] * pair[0] * on + pair[1][1]), (True, (2, np.array([9.0, 0.0])))),
        (numba.njit(lambda x, scale=2: x[0] * scale), ()),
        (numba.njit(lambda x, *rest: x[0] * rest[1] * rest[0]), (True, 2)),
        (numba.njit("float64(float64[:], float64)")(lambda x, scale: x[0] * scale), (2,)),
    ],
    ids=["nested", "default", "star", "signature"],
)
def test_ways_for_an_njit_objective_to_take_its_arguments(fun, args):
    assert as_the_driver_does(make(fun, args=args))[0][0].tolist() == (2 * POINTS[:, 0]).tolist()


def test_compiled_residuals_of_any_shape_are_read_and_freed():
    evaluator = make(numba.njit(lambda x: np.ones((300, 100)).T * x[0]), residuals=True)
    assert as_the_driver_does(evaluator)[0].tolist() == lean(evaluator).tolist()
    tracemalloc.start()
    try:
        as_the_driver_does(evaluator)
        assert tracemalloc.get_traced_memory()[0] < 300 * 100 * 8
    finally:
        tracemalloc.stop()


def test_as_dict_for_every_kind():
    bounds = {"kind": Choice(["a", "bb", "c"]), "n": (1, 9), "size": Choice([8, 2]), "r": Log(1, 100)}
    keywords = {"as_dict": True, "integrality": ["n"], "constraints": lambda p: p["n"] - 2 * (p["kind"] == "bb")}

    def cost(p):
        return (p["kind"] == "bb") + 10 * (p["n"] << 1) + 1000 * (p["size"] >> 1) + p["r"]

    for fun, vectorized in (cost, False), (cost, True), (numba.njit(cost), False):
        evaluator = make(fun, bounds, vectorized=vectorized, **keywords)
        assert lean(evaluator, evaluator.problem.space.encode([[1, 3, 8, 100]])).tolist() == [[4161], [1]]


@pytest.mark.parametrize("kind", range(3))
def test_a_skipped_failure_is_a_row_and_otherwise_the_error_names_the_setting(kind):
    def fragile(x):
        if x[0] > 2:
            raise ValueError("too far")
        return x[1]

    outcomes, bad = outcomes_of(three_kinds(fragile, on_error="skip")[kind]), POINTS[:, 0] > 2
    np.testing.assert_array_equal(outcomes.status, np.where(bad, FAILED, OK))
    np.testing.assert_array_equal(outcomes.objective, np.where(bad, np.nan, POINTS[:, 1]))
    assert sorted(outcomes.errors) == np.flatnonzero(bad).tolist()
    assert all("too far" in text and "on_error" not in text for text in outcomes.errors.values())
    with pytest.raises(ObjectiveError, match=r'too far\n.on_error="skip"'):
        outcomes_of(three_kinds(fragile)[kind])


def test_an_errors_point_is_in_the_users_units():
    with pytest.raises(ObjectiveError) as caught:
        make(lambda x: 1 / 0, [Log(1, 100)]).outcomes(np.log([[100.0]]))
    assert caught.value.x.tolist() == [100]


@pytest.mark.parametrize(
    ("fun", "keywords", "message"),
    [
        (lambda x: x, {"objectives": 2}, "objectives=2"),
        (lambda x: x[: 2 + (x[0] > 0)], {"residuals": True}, "same number of residuals"),
    ],
)
def test_a_vector_of_the_wrong_length_is_refused_even_when_errors_are_skipped(fun, keywords, message):
    evaluators = three_kinds(fun, on_error="skip", **keywords)
    for evaluator in evaluators:
        with pytest.raises(ObjectiveError, match=message):
            for point in POINTS:
                evaluator.outcomes(point[None])
    with pytest.raises(BadReturn, match=message.partition("=")[0]):
        as_the_driver_does(evaluators[2], width=keywords.get("objectives", 0))


def test_one_infinity_stands_for_a_vector_that_could_not_be_computed():
    outcomes = outcomes_of(make(lambda x: x if x[0] < 0 else math.inf, residuals=True))
    np.testing.assert_array_equal(np.isnan(outcomes.objective), POINTS[:, 0] > 0)


def test_a_batch_ends_at_the_target():
    evaluator = make(lambda x: x[0], maximize=True, target=4)
    reached = int(np.argmax(POINTS[:, 0] >= 4)) + 1
    assert len(evaluator.outcomes(POINTS)) == evaluator.evaluate(POINTS, *np.zeros((2, 20))) == reached < 20


@pytest.mark.parametrize("wrap", [lambda v: v, lambda v: [v], np.ma.atleast_1d], ids=["alone", "list", "array"])
def test_a_masked_value_is_nan(wrap):
    def root(x):
        return wrap(np.ma.masked if x[0] < 0 else x[0])

    masked = POINTS[:, 0] < 0
    for evaluator in (
        make(root, constraints=root),
        make(lambda x: [1.0, wrap(np.ma.masked if x[0] < 0 else 2.0)], objectives=2, constraints=root),
        make(lambda X: np.ma.masked_less(X[:, 0], 0), vectorized=True, constraints=root),
        make(lambda x: np.ma.masked_less(x[:1], 0), residuals=True, constraints=root),
    ):
        np.testing.assert_array_equal(np.isnan(lean(evaluator)), [masked, masked])


def test_a_buffer_may_be_returned_again_and_again():
    one, three = np.zeros(1), np.zeros(3)
    assert lean(make(lambda x: np.add(x[:1], 0, out=one)))[0].tolist() == POINTS[:, 0].tolist()
    copy = lambda x: np.add(x, 0, out=three)  # noqa: E731
    outcomes = outcomes_of(make(copy, residuals=True, constraints=NonlinearConstraint(copy, -1, 1)))
    assert outcomes.vectors.tolist() == outcomes.constraints.tolist() == POINTS.tolist()


def test_a_constraint_may_change_its_length():
    outcomes = outcomes_of(make(sum, constraints=lambda x: x[x > 0]))
    assert outcomes.violation == pytest.approx(POINTS.clip(0).sum(axis=1))


def test_under_a_time_limit_hangs_crashes_and_errors_are_rows():
    def moody(x):
        if x[0] == 1:
            time.sleep(600)
        if x[0] == 2:
            os._exit(3)
        return x / (float(x[0]) - 3) ** -1

    evaluator = make(moody, residuals=True, eval_timeout=3, on_error="skip")
    try:
        outcomes = outcomes_of(evaluator, np.repeat(np.arange(1.0, 5), 3).reshape(4, 3))
    finally:
        evaluator.close()
    assert outcomes.status.tolist() == [TIMED_OUT, FAILED, FAILED, OK]
    assert "status 3" in outcomes.errors[1]
    assert "ZeroDivisionError" in outcomes.errors[2]
    assert outcomes.objective[3] == 48
