"""Log and Choice, and the forms in which users give bounds, names and points."""

import collections
import math
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint

import islands
from islands import Choice, Log
from islands.problem.bounds import make_space
from islands.problem.constraints import loose_equality
from islands.problem.problem import make_problem
from islands.problem.space import Space
from islands.support import plain

MIXED = {"C": Log(1e-3, 1e3), "kernel": Choice(["rbf", "poly", None]), "n": Log(1, 1000), "size": Choice([8, 2, 4.5])}


def uniform(space, count):
    points = np.random.default_rng(0).uniform(*space.search_box(), (count, space.dim))
    return space.decode(np.where(space.integer, np.rint(points), points))


def test_decades_and_values_are_equally_likely():
    C, kernel, n, size = uniform(make_space(MIXED, ["n"]), 30_000).T
    for drawn, kinds in (np.floor(np.log10(C)), 6), (kernel, 3), (size, 3):
        shares = [count / len(drawn) for count in collections.Counter(drawn).values()]
        assert shares == pytest.approx([1 / kinds] * kinds, abs=0.01)
    assert np.all(n == np.rint(n))
    assert (n.min(), n.max()) == (1, 1000)


def test_no_category_lies_between_two_others():
    space = make_space([Choice(list("abcde"))])
    for first, second in (0, 4), (3, 1):
        path = np.linspace(space.encode([first]), space.encode([second]), 101)
        assert set(space.decode(path).ravel()) == {first, second}


@pytest.mark.parametrize("ends", [(1e-3, 1e3), (0.3, 7e11), (5e-324, 1e300), (3, 3)])
def test_the_ends_of_a_log_are_exact(ends):
    space = make_space([Log(*ends)])
    assert space.decode([space.lower, space.upper]).ravel().tolist() == list(ends)


@pytest.mark.parametrize(
    "x0",
    [
        {"size": 4.5, "n": 17.2, "kernel": None, "C": 0.1},
        [0.1, None, 17, 4.5],
        np.array([0.1, 2, 17, 4.5]),
        pd.Series({"size": 4.5, "n": 17, "kernel": None, "C": 0.1}, dtype=object),
        pd.DataFrame({"size": [4.5], "n": [17], "kernel": [None], "C": [0.1]}),
    ],
    ids=["dict", "list", "as in x", "Series", "DataFrame"],
)
def test_a_starting_point_is_evaluated_exactly_and_reported_as_given(x0):
    seen = []
    keywords = {"integrality": ["n"], "as_dict": True, "max_evals": 1, "workers": 0}
    result = islands.minimize(lambda p: seen.append(p) or 0, MIXED, x0=x0, **keywords)
    assert repr(seen[0]) == repr(result.params) == "{'C': 0.1, 'kernel': None, 'n': 17, 'size': 4.5}"
    assert result.x.tolist() == [0.1, 2, 17, 4.5]


def test_a_mixed_problem_is_solved_under_a_linear_constraint_in_the_users_units(cluster):
    def cost(p):
        return math.log10(p["C"] / 0.02) ** 2 + (p["kernel"] != "poly") + abs(p["n"] - 30) / 30 - p["size"] / 100

    limit = LinearConstraint([0, 0, 1, 1], ub=35)
    keywords = {"integrality": ["n"], "as_dict": True, "max_evals": 10_000, "seed": 1}
    result = islands.minimize(cost, MIXED, constraints=limit, cluster=cluster, **keywords)
    assert result.params == {"C": pytest.approx(0.02, rel=1e-3), "kernel": "poly", "n": 30, "size": 4.5}


def test_a_choice_may_be_any_object(cluster):
    bounds = {"f": Choice([np.sin, lambda v: v - 5, np.cos]), "shape": Choice([(1, 2), (3,)])}
    result = islands.minimize(
        lambda p: p["f"](1) + len(p["shape"]), bounds, as_dict=True, max_evals=100, cluster=cluster
    )
    assert result.params == {"f": bounds["f"].values[1], "shape": (3,)}


def test_a_space_is_stored_as_plain_data():
    space = make_space(MIXED | {"f": Choice([lambda: 1, lambda: 2, sum])}, ["n"], [0.1, "poly", 3, 2, sum])
    stored = plain.loads(plain.dumps(space.as_plain()))
    assert Space.from_plain(stored).labels[4] == ["<lambda>", "<lambda> [1]", "sum"]
    back = Space.from_plain(stored, space.objects)
    assert back.values(back.decode(back.guesses[0])) == [0.1, "poly", 3, 2, sum]
    assert back.kinds == ["log", "choice", "log-integer", "choice", "choice"]


def test_earlier_evaluations_are_matched_by_name_and_label():
    earlier = SimpleNamespace(
        x=np.array([[0, 5], [1, 50], [2, 5], [2, 7], [2, 500]]),
        fun=np.array([1, 2, 3, np.nan, 5]),
        violation=np.zeros(5),
        names=["kind", "r"],
        labels={0: ["a", "gone", "c"]},
    )
    space = make_space({"r": Log(1, 100), "kind": Choice(["c", "b", "a"])}, x0=earlier)
    assert space.decode(space.known.points) == pytest.approx(np.array([[5, 2], [5, 0]]))
    assert (space.known.fun.tolist(), len(space.guesses)) == ([1, 3], 0)


def test_pandas_objects_are_read_by_label_and_names_may_be_an_array():
    limit = SimpleNamespace(A=pd.DataFrame({"b": [2], "a": [1]}), lb=0, ub=1)
    integers = pd.Series({"b": True, "a": False})
    problem = make_problem(sum, [(0, 9)] * 2, names=np.array(["a", "b"]), integrality=integers, constraints=limit)
    assert (problem.space.integer.tolist(), problem.constraints[0].values.tolist()) == ([False, True], [[1, 2]])
    assert plain.loads(plain.dumps(problem.space.names)) == ["a", "b"]
    assert make_space(pd.DataFrame({"low": [0, 1], "high": [2, 3]}, index=["a", "b"])).names == ["a", "b"]


@pytest.mark.parametrize(
    ("make", "said"),
    [
        (lambda: Log(-3, 3), "the values themselves, not exponents"),
        (lambda: Log(5, 1), "reversed"),
        (lambda: Choice("abc"), "a list of values"),
        (lambda: Choice({"a", "b"}), "sort it first"),
        (lambda: Choice([]), "at least one"),
        (lambda: Choice([1, 1.0]), "twice"),
        (lambda: make_space({"k": ["a", "b", "c"]}), "use Choice"),
        (lambda: make_space([Log(1.2, 1.8)], True), "hold no integer"),
        (lambda: make_space(MIXED, x0=[1, "linear", 1, 2]), "'linear' for variable 1 (kernel), which is not among"),
        (lambda: make_space(MIXED, x0=[1, 0, 1, 3]), "3.0 for variable 3 (size), which is not among"),
        (lambda: make_space(MIXED, x0=[-1, 0, 1, 2]), "outside its bounds (0.001, 1000.0)"),
        (lambda: make_space([(0, 1), (0, None)]), "variable 1 (x[1]) has None for a bound"),
        (lambda: make_problem(sum, [[0, 0], [5, 5]]), "zip(lower, upper)"),
        (lambda: make_problem(sum, [[0, -1], [5, 6]]), "zip(lower, upper)"),
        (lambda: make_problem(sum, [[0, 0, 0], [5, 5, 5]]), "zip(lower, upper)"),
        (lambda: make_problem(sum, [(0, 1)], as_dict=True), "needs names"),
    ],
)
def test_a_mistake_is_named(make, said):
    with pytest.raises(ValueError) as caught:
        make()
    assert said in str(caught.value)


@pytest.mark.filterwarnings("error")
def test_six_decades_get_one_hint():
    make_problem(sum, [(1, 9e5), (0, 1e9), Log(1e-9, 1), Choice([1e-9, 1])])
    with pytest.warns(UserWarning, match=r"\(rate\).*islands.Log\(1e-05, 10\)") as caught:
        make_problem(sum, {"rate": (1e-5, 10), "mass": (1, 1e9)})
    assert [each.filename for each in caught] == [__file__]


@pytest.mark.parametrize("kind", [LinearConstraint([1, 1, 1], 3e-9, 3e-9), NonlinearConstraint(sum, 3e-9, 3e-9)])
def test_a_tiny_equality_is_met_in_proportion(kind):
    result = islands.minimize(lambda x: x @ x, [(0, 3e-9)] * 3, constraints=kind, max_evals=5000, seed=1, workers=0)
    assert result.x.sum() == pytest.approx(3e-9, rel=2e-6, abs=0)


def test_a_tiny_equality_at_zero_gets_a_warning():
    with pytest.warns(UserWarning, match="equality_tol"):
        problem = make_problem(sum, [(0, 3e-9)] * 3, constraints=NonlinearConstraint(lambda x: sum(x) - 3e-9, 0, 0))
    limits = problem.constraints[0].lower, problem.constraints[0].upper
    values = np.linspace(-1, 1, 9)[:, None]
    assert "equality_tol" in loose_equality(1e-9 * values, *limits)
    assert loose_equality(values, *limits) is None


@pytest.mark.parametrize(("entry", "advice"), [(1.0, "to fix it"), ([1, 2, 3], "Choice"), (["a", "b"], "Choice")])
def test_a_bad_entry_is_named(entry, advice):
    with pytest.raises(ValueError, match=rf"variable 1 \(depth\) has .*{advice}"):
        make_space({"width": (0, 1), "depth": entry})


def test_false_and_true_are_a_choice_unless_they_are_integers():
    assert make_space({"on": [True, False]}).choices == {0: Choice([False, True])}
    assert make_space({"on": [False, True]}, integrality=["on"]).kinds == ["integer"]


def test_names_may_not_contradict_the_labels_of_the_bounds():
    with pytest.raises(ValueError, match="disagree"):
        make_space({"a": (0, 1), "b": (0, 2)}, names=["b", "a"])


@pytest.mark.parametrize(
    ("bounds", "x0", "scales"),
    [
        ([(-5, 5)] * 2, [1, 1e-9], [10, 10]),
        ([(-1e20, 1e20)] * 2, None, [10, 10]),
        ([(-1e20, 1e20)] * 2, [3e-9, 0], [3e-8, 3e-8]),
        ([(0, 1e6), (0, 1)], [2, 0.5], [20, 1]),
        ([(1e6, 1e6 + 1), Log(1e-9, 1e9)], [1e6, 1.0001], [1, 18 * np.log(10)]),
    ],
)
def test_the_start_sets_the_scale_only_between_generous_bounds(bounds, x0, scales):
    assert make_space(bounds, x0=x0).focus(False).scales == pytest.approx(scales)
