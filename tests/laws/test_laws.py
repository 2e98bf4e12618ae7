"""Each law, for every pair of features in `table`. "Whole or nothing" is in tests/fuzz."""

import io

import numpy as np
import pandas as pd
import pytest

import islands
from islands.problem.bounds import make_space
from islands.support.errors import MachineFault
from tests.laws.checks import assert_solved, assert_true, assert_violation, is_precise
from tests.laws.problems import Form, Problem
from tests.laws.running import plain_run, run
from tests.laws.table import TABLE, covering, law, pairs, without
from tests.plugins import own

SIZES = (1e-9, 1e-4, 1.0, 1e4, 1e9)
SLACKS = ("idle constraint", "fixed variable", "weightless data")
PURE = without("goal", "noisy")


def same_bits(one, other):
    return np.array_equal(one.x, other.x) and np.array_equal(one.fun, other.fun) and one.nfev == other.nfev


def repeats(calls):
    return len(calls) - len({(x + 0.0).tobytes() for x, *_ in calls})


def test_every_two_features_meet():
    met = set().union(*(pairs({axis: getattr(case, axis) for axis in TABLE}) for case in covering()))
    sizes = [len(values) for values in TABLE.values()]
    assert len(met) == (sum(sizes) ** 2 - sum(size**2 for size in sizes)) // 2


# ---- Truth


@law()
def test_truth(case):
    found = plain_run(case)
    problem, result, record = found.problem, found.result, found.result.evaluations
    assert_true(found)
    assert_solved(found)
    assert len(found.calls) == result.nfev + result.nfev_redone
    assert not found.warnings
    if record is not None:
        assert len(record) == result.nfev + (found.earlier.nfev if found.earlier else 0)
        for row in range(0, len(record), 7):
            assert_violation(problem, record.x[row], record.violation[row])
            if case.goal != "noisy":
                assert record.fun[row] == pytest.approx(problem.value(record.x[row]), rel=1e-9)


@law(without("route", "optimizer", "warm start", "njit") | PURE, change=("data", "constraint"), as_table=(False, True))
def test_truth_when_the_problem_has_changed_since_x0(case, change, as_table):
    before = case.but(seed=case.seed + 1) if change == "data" else case.but(constrained=not case.constrained)
    earlier = run(before.but(route="one island", search="named"), max_evals=300).result.evaluations
    x0 = pd.read_csv(io.StringIO(earlier.to_csv())) if as_table else earlier
    found = run(case, x0=x0, max_evals=200)
    assert_true(found)
    assert len(found.calls) == found.result.nfev + found.result.nfev_redone
    record = found.result.evaluations
    for row in np.flatnonzero(~np.isnan(record.violation))[::7]:
        assert_violation(found.problem, record.x[row], record.violation[row])
        assert record.fun[row] == pytest.approx(found.problem.value(record.x[row]), rel=1e-9)


# ---- Units


@law(a=SIZES, b=SIZES, c=SIZES, origin=(0.0, 1e3, -1e6), value=SIZES, offset=(0.0, 1e3), constraint=SIZES)
def test_units(case, a, b, c, origin, value, offset, constraint):
    # Between bounds that stand for none, nothing but the start's size can suggest a scale.
    origin = 0.0 if case.variables == "wide" else origin
    found = run(case, Form((a, b, c), origin, value, offset, constraint))
    assert_true(found)
    assert_solved(found)


@law({"search": ("named",), "route": ("one island", "vectorized")} | without("variables", "log", "wide"))
def test_units_that_round_alike_change_no_step_of_a_named_variant(case):
    form = Form((2.0**-30, 2.0**30, 2.0**13), 0.0, 2.0**-30, 0.0, 2.0**30)
    scaled, plain = run(case, form, max_evals=300), run(case, max_evals=300)
    for (x, _), (y, _) in zip(scaled.calls[:200], plain.calls[:200], strict=True):
        assert np.array_equal(scaled.problem.u(x), plain.problem.u(y))


# ---- Room


@law(without("variables", "wide", "grid"), reach=(1e4, 1e6, 1e9, 1e20))
def test_room(case, reach):
    found = run(case, Form(reach=reach, has_start=True))
    assert_true(found)
    assert_solved(found)


# ---- Slack


@law(slack=SLACKS)
def test_slack_changes_no_answer(case, slack):
    found = run(case, Form(slack=slack))
    assert_true(found)
    assert_solved(found)


@law(
    {"goal": ("scalar", "residuals"), "variables": ("real", "log", "wide"), "route": ("one island",)}
    | without("search", "named", "plug-ins"),
    slack=SLACKS,
)
def test_slack_costs_at_most_twice(case, slack):
    def cost(form):
        cases = [case.but(seed=case.seed + k) for k in range(7)]
        targets = [Problem(each, form).least() + 1e-4 for each in cases]
        return np.median([run(each, form, target=at).result.nfev for each, at in zip(cases, targets, strict=True)])

    assert cost(Form(slack=slack)) <= 2 * cost(Form())


# ---- Labels


@law({"search": ("named",), "constrained": (False,), "route": ("one island", "optimizer")}, kind=(dict, pd.Series))
def test_labels_decide_what_x0_means(case, kind):
    problem = Problem(case, Form())
    values = dict(zip("abc", problem.start(), strict=True))
    found = run(case, x0=kind(dict(reversed(values.items()))), max_evals=40)
    assert same_bits(found.result, run(case, x0=problem.start(), max_evals=40).result)
    assert any(np.array_equal(x, problem.start()) for x, _ in found.calls)


@pytest.mark.filterwarnings("ignore:The .float_precision")
@law(without("route", "njit"))
def test_what_is_written_is_read_back(case):
    found = plain_run(case)
    result, record = found.result, found.result.evaluations
    again = type(result).from_json(result.to_json())
    assert repr(again) == repr(result) and again.to_json() == result.to_json()
    table = pd.read_csv(io.StringIO(record.to_csv()), float_precision="round_trip")
    for x0 in again.evaluations, record.to_pandas(), table[table.columns[::-1]]:
        keywords = found.problem.keywords()
        read = make_space(keywords["bounds"], keywords["integrality"], x0).earlier
        assert np.array_equal(read.x, record.x) and np.array_equal(read.fun, record.fun)
        assert np.array_equal(read.violation, record.violation)


# ---- Rounding


@law({"route": ("optimizer",)}, rounding=("ten decimals", "single precision", "three decimals"))
def test_rounding(case, rounding):
    def rounded(X):
        if rounding == "single precision":
            return X.astype(np.float32).astype(float)
        return X.round(10 if rounding == "ten decimals" else 3)

    # A Log's small values have too few decimals to be the same points.
    case = case.but(variables="real") if (case.variables, rounding) == ("log", "three decimals") else case
    found = run(case, rounding=rounded)
    assert_true(found)
    assert found.result.success and len(found.calls) == found.result.nfev
    assert found.excess < (0.1 if is_precise(case) else max(found.problem.excess(found.problem.start()), 1.0))
    if case.goal == "residuals":
        assert np.isfinite(found.result.stderr[found.problem.is_continuous]).all()


# ---- No waste


@law(PURE)
def test_no_waste(case):
    if case.search == "plug-ins" and case.variables == "grid":  # The user's own search is never replaced.
        return
    is_slow = case.route in ("shared", "optimizer", "warm start")
    if not is_slow and case.variables != "grid":  # A cheap evaluation costs less than remembering it.
        return
    found = run(case, concurrency=3, max_evals=200) if case.route == "warm start" else plain_run(case)
    assert not is_slow or not repeats(found.calls)
    if found.earlier is not None:
        # A record lacks the residuals and the constraints' values, so with those its points may come up again.
        known = {x.tobytes() for x in found.earlier.evaluations.x}
        assert case.constrained or case.goal == "residuals" or not any(x.tobytes() in known for x, _ in found.calls)
    if case.variables == "grid":
        assert found.result.stop_reason == "exhausted"
        # A fit evaluates its answer once more, for the residuals.
        known = len(np.unique(found.earlier.evaluations.x, axis=0)) if found.earlier else 0
        assert found.result.nfev + known <= 100 + 2 * (case.goal == "residuals")


# ---- Blame


@law({"constrained": (True,)})
def test_a_failure_at_an_infeasible_point_is_not_the_models(case):
    found = run(case, Form(fails_when_infeasible=True))
    assert_true(found)
    assert found.result.success
    if is_precise(case) and case.has_large_budget:
        assert found.excess < 0.1


@law({"route": ("one island", "shared", "vectorized"), "search": ("small budget", "named"), "variables": ("real",)})
def test_a_fault_of_the_machine_is_not_the_points(case):
    def full(x):
        raise MachineFault("the disk is full")

    with pytest.raises(islands.IslandsError, match="the disk is full") as raised:
        run(case, constraints=full, on_error="skip")
    assert not isinstance(raised.value, islands.ObjectiveError)


# ---- No silence

SETTINGS = {
    "island_size": 7,
    "n_islands": 3,
    "topology": "ring",
    "f_tol": 1e30,
    "max_generations": 2,
    "max_evals": 97,
    "repair": "redraw",
    "max_age": 1,
    "local_search": "lamarckian",
    "updating": "steady-state",
    "surrogate": True,
}
OPTIONS = ("repair", "max_age", "local_search", "updating", "surrogate")
PLUGINS = {"search": own.Walk, "strategy": own.towards_the_best}


@law(
    {"route": ("one island", "islands", "shared"), "variables": ("real", "choice")} | without("search", "small budget"),
    name=tuple(SETTINGS),
)
def test_a_setting_has_an_effect_or_is_named(case, name):
    # Some options act only at the end of an epoch, which a short run might not reach.
    common = {"max_evals": 400} | ({"migration": {"every": 2}} if case.route == "islands" else {})
    plain = run(case, **common)
    algorithm, changes = plain.result.settings["algorithm"], {name: SETTINGS[name]}
    if isinstance(algorithm, list):
        algorithm = algorithm[0]
        changes = {"algorithm": [own.Walk] * 3, **changes} if name == "n_islands" else changes
    if name in OPTIONS:
        plugins = {key: PLUGINS[key] for key in PLUGINS if ":" in algorithm.get(key, "")}
        changes = {"algorithm": {"name": algorithm["name"], **plugins, **changes}}
    try:
        changed = run(case, **common | changes)
    except ValueError as refusal:
        assert name in str(refusal)
        return
    has_it_already = (algorithm | plain.result.settings).get(name) == SETTINGS[name]
    is_the_same_ring = name == "topology" and case.route == "islands"
    has_effect = not np.array_equal(changed.result.evaluations.x, plain.result.evaluations.x)
    # For auto it is a ceiling, which a short run may not reach. A user's search has that many best points kept.
    is_a_ceiling = name == "island_size" and algorithm["name"] in ("auto", "plugin")
    is_kept = is_a_ceiling and all(len(each.population.x) <= SETTINGS[name] for each in changed.result.islands)
    is_excused = has_it_already or is_the_same_ring or is_kept
    assert has_effect or is_excused or any(name in each for each in [*changed.warnings, changed.result.message])


@law({"goal": ("front",), "search": ("plug-ins",), "variables": ("real",)}, key=tuple(PLUGINS))
def test_a_front_refuses_plugins(case, key):
    with pytest.raises(ValueError, match="is for one objective"):
        run(case, algorithm=own.Walk if key == "search" else islands.DE(strategy=PLUGINS[key]))


@law({"goal": ("residuals",)} | without("route", "resumed", "warm start"), budget=(12, 25, 40, 70))
def test_a_fits_claims_are_true(case, budget):
    found = run(case, max_evals=budget)
    problem, result = found.problem, found.result
    if result.constraint_violation or result.fit is None:
        assert not result.success
        return
    for j, note in enumerate(result.fit.notes):
        if "bound" in note:
            bounds = problem.keywords()["bounds"]["abc"[j]]
            ends = (bounds.low, bounds.high) if isinstance(bounds, islands.Log) else bounds
            assert result.x[j] == pytest.approx(ends["upper" in note], rel=1e-2)
    if result.fit.is_minimum and problem.is_continuous.all():
        assert found.excess < 0.5 * result.fun


# ---- Same bits


@law(PURE | without("search", "as one") | {"route": ("one island", "islands", "shared", "warm start")})
def test_same_bits_on_workers(cluster, case):
    here = run(case, max_evals=200)
    assert same_bits(run(case, max_evals=200, cluster=cluster).result, here.result)


@law(PURE | {"route": ("resumed",)}, more=({}, {"n_islands": 2}, {"concurrency": 3}))
def test_same_bits_through_an_interruption(case, more):
    more = more | {"max_evals": 200 if case.search == "small budget" else 600}
    assert same_bits(run(case, **more).result, run(case.but(route="one island"), **more, record=False).result)
