"""Users' own searches, mutations and migration rules. The laws run them beside every other feature."""

import contextlib
import functools
import shutil
import threading
import warnings

import numpy as np
import pytest

import islands
from islands.cli.job_file import JobFile
from islands.island.island import Island
from tests.plugins import own
from tests.plugins.own import Walk, bowl
from tests.system.faults.rig import PATIENCE, Rig, until

BOX = [(-5, 5)] * 3
RULES = islands.Migration(when=own.every_third, emigrants=own.best_and_another, replace=own.any_worse)
ALL = {"algorithm": [Walk, islands.DE(strategy=own.towards_the_best), "jade"], "migration": RULES}
BY_NAME = {
    "algorithm": ["own:Walk", islands.DE(strategy="own:towards_the_best"), "jade"],
    "migration": {"when": "own:every_third", "emigrants": "own:best_and_another", "replace": "own:any_worse"},
}
SMALL = {"max_evals": 1500, "seed": 1, "island_size": 10}


def minimize(fun=bowl, bounds=BOX, **keywords):
    place = {} if "cluster" in keywords else {"workers": 0}
    return islands.minimize(fun, bounds, **SMALL | place | keywords)


def bits(result):
    return result.x.tolist(), result.nfev, result.history, result.islands, result.migrations


def pair(**migration):
    return minimize(algorithm="jade", n_islands=2, migration=islands.Migration(**migration))


# ---- A search


def test_a_search_is_told_each_whole_batch_as_it_was_evaluated():
    told, contexts = [], []

    class Wild:
        def __init__(self, context):
            contexts.append(context)

        def ask(self):
            self.asked = contexts[0].rng.normal(0, 6, (7, 3))
            return self.asked

        def tell(self, X, values):
            told.append((self.asked, X, values))

    def fun(x):
        return np.nan if x[2] > 4 else -bowl(x)

    keywords = {"integrality": [True, False, False], "constraints": lambda x: x[1], "maximize": True}
    result = minimize(fun, algorithm=Wild, n_islands=1, max_evals=143, on_error="skip", **keywords)
    (context,) = contexts
    assert (context.island, context.n_islands, context.budget, context.integer.tolist()) == (0, 1, 143, [1, 0, 0])
    asked, X, values = map(np.concatenate, zip(*told, strict=True))
    assert (len(X), result.nfev) == (140, 143)
    assert np.array_equal(X[:, 1:], np.clip(asked[:, 1:], -5, 5))
    assert np.array_equal(X[:, 0], np.clip(np.rint(asked[:, 0]), -5, 5))
    has_failed, is_feasible = X[:, 2] > 4, X[:, 1] <= 0
    assert values[is_feasible & ~has_failed].tolist() == list(map(bowl, X[is_feasible & ~has_failed]))
    assert np.isposinf(values[is_feasible & has_failed]).all()
    assert values[~is_feasible].min() > values[is_feasible & ~has_failed].max()


def test_a_search_with_no_more_points_is_made_anew_with_other_random_numbers():
    class Once:
        def __init__(self, context):
            self.points = context.rng.uniform(context.lower, context.upper, (5, 3))

        def ask(self):
            return self.points

        def tell(self, X, values):
            self.points = X[:0]

    result = minimize(algorithm=Once, n_islands=1, max_evals=50, record=True)
    assert len(np.unique(result.evaluations.x, axis=0)) == 50


def test_a_search_sends_its_best_points_and_hears_of_migrants():
    heard = []

    class Listening(Walk):
        def adopt(self, X, values):
            heard.extend(zip(X, values, strict=True))
            super().adopt(X, values)

    result = minimize(algorithm=[Listening, "jade"], migration={"every": 4})
    log = result.migrations
    assert [value for _, value in heard] == log.fun[(log.target == 0) & log.adopted].tolist() != []
    assert all(bowl(x) == value for x, value in heard)
    sent = log.fun[log.source == 0]
    assert len(sent) > 5 and (np.diff(sent) <= 0).all()


def test_a_search_without_adopt_takes_no_migrant():
    class Deaf:
        def __init__(self, context):
            walk = Walk(context)
            self.ask, self.tell = walk.ask, walk.tell

    deaf, other = minimize(algorithm=[Deaf, "jade"], migration={"every": 4}).islands
    assert deaf.adopted == 0 < other.adopted


def test_any_callable_makes_a_search_and_x0_reaches_it():
    def make(context, shrink):
        walk = Walk(context)
        walk.step = walk.step * shrink
        return walk

    algorithm = functools.partial(make, shrink=1e-4)
    assert minimize(algorithm=algorithm, n_islands=1, x0=[1.001] * 3, max_evals=200).fun < 1e-6


def test_an_optimizer_runs_a_search_but_does_not_save_it(tmp_path):
    optimizer = islands.Optimizer(BOX, algorithm=Walk, max_evals=600, seed=1)
    while not optimizer.done:
        X = optimizer.ask(4)
        optimizer.tell(X, [bowl(x) for x in X])
    assert optimizer.result().fun < 1e-6
    with pytest.raises(islands.IslandsError, match="plug-in"):
        optimizer.save(tmp_path / "saved")


# ---- A mutation and the migration rules


def test_a_mutations_trials_compete_each_with_its_own_member():
    seen = []

    def mutation(members, values, rng):
        seen.append((members.copy(), values.copy(), trials := members * rng.uniform(-1, 1, members.shape)))
        members[:] = values[:] = np.nan  # These are copies.
        return trials

    minimize(algorithm=islands.DE(strategy=mutation), n_islands=1, max_evals=200)
    assert len(seen) == 19
    for (members, values, trials), (after, *_) in zip(seen, seen[1:], strict=False):  # noqa: RUF007
        assert values.tolist() == list(map(bowl, members))
        assert np.array_equal(after, np.where([[bowl(x)] for x in trials] <= values[:, None], trials, members))


def test_the_maturity_condition_is_asked_after_every_generation():
    asked = []

    def when(values, generations, epoch):
        asked.append((len(values), generations, epoch))
        return generations == epoch

    result = pair(when=when, longest_epoch=4)
    assert sorted(set(asked))[:6] == [(10, 1, 1), (10, 1, 2), (10, 1, 3), (10, 1, 4), (10, 1, 5), (10, 1, 6)]
    assert max(generations for _, generations, _ in asked) == 3
    assert np.unique(result.migrations.nfev)[:6].tolist() == [20, 40, 70, 110, 150, 190]


def test_the_chosen_rows_leave():
    chosen = []

    def above_the_median(members, values, rng):
        chosen.extend(values[values > np.median(values)])
        return values > np.median(values)

    log = pair(every=10, emigrants=above_the_median).migrations
    assert len(log) >= 60 and set(log.fun) <= set(chosen)
    assert len(pair(every=10, emigrants=lambda *_: []).migrations) == 0


def test_arrivals_take_the_rows_that_they_are_given():
    def second_only(members, values, arrivals, arrival_values, rng):
        assert arrival_values.tolist() == list(map(bowl, arrivals))
        return [-1, 7]

    seen = []

    def mutation(members, values, rng):
        seen.append(values[7])
        return np.full_like(members, 5.0)  # No trial wins, so only arrivals change the population.

    algorithm, migration = islands.DE(strategy=mutation), islands.Migration(every=5, count=2, replace=second_only)
    log = minimize(algorithm=algorithm, n_islands=2, migration=migration, max_evals=200).migrations
    assert log.adopted.tolist() == [False, True] * 2
    assert set(log.fun[log.adopted]) <= set(seen)


@pytest.mark.parametrize("algorithm", ["auto", {"name": "auto", "surrogate": True}, "lshade"])
def test_the_rules_serve_any_search(algorithm):
    result = minimize(algorithm=algorithm, n_islands=2, migration=RULES, island_size=None, max_evals=1000)
    assert all(island.adopted for island in result.islands) and result.fun < 0.1


# ---- Workers, checkpoints and job files


@pytest.mark.parametrize("more", [{}, {"concurrency": 6, "max_evals": 400}], ids=["own points", "shared"])
def test_a_seed_gives_the_same_bits_on_workers(cluster, more):
    class Local(Walk):
        """It can travel only by value."""

    keywords = ALL | {"algorithm": [Local, *ALL["algorithm"][1:]]} | more
    here, there = minimize(**keywords), minimize(**keywords, cluster=cluster)
    assert bits(here) == bits(there) != bits(minimize(**keywords, seed=2))
    assert len(here.migrations)


@pytest.mark.parametrize("more", [{}, {"concurrency": 4}], ids=["own points", "shared"])
def test_they_run_without_a_seed(cluster, more):
    result = minimize(**ALL, **more, seed=None, cluster=cluster)
    assert result.nfev == 1500 and result.fun < 0.01


def test_saving_at_any_moment_changes_no_bit(monkeypatch):
    straight, advance = minimize(**ALL, max_evals=600), Island.advance

    def restoring(island, limit, most):
        vars(island).update(vars(Island(island._evaluator, island._settings, island.index, island.save())))
        return advance(island, limit, 7)

    monkeypatch.setattr(Island, "advance", restoring)
    assert bits(minimize(**ALL, max_evals=600)) == bits(straight)


def test_a_checkpoint_resumes_and_refuses_other_code(tmp_path):
    def run(search=Walk, **keywords):
        return minimize(algorithm=search, n_islands=1, checkpoint=tmp_path / "run", **keywords)

    run(max_evals=200)
    assert run(max_evals=400).x.tolist() == minimize(algorithm=Walk, n_islands=1, max_evals=400).x.tolist()
    changed = type("Walk", (Walk,), {"__module__": Walk.__module__, "ask": lambda self: np.zeros((1, 3))})
    with pytest.raises(islands.IslandsError, match="the code of a plug-in is different"):
        run(changed, max_evals=600)


def test_a_search_that_cannot_be_pickled_begins_anew_with_a_warning(tmp_path):
    class Locked(Walk):
        def __init__(self, context):
            super().__init__(context)
            self.lock = threading.Lock()

    keywords = {"algorithm": Locked, "n_islands": 1, "checkpoint": tmp_path}
    first = minimize(**keywords, max_evals=200)
    with pytest.warns(UserWarning, match="Locked began anew .* could not be pickled"):
        second = minimize(**keywords, max_evals=300)
    assert second.nfev == 300 and second.fun <= first.fun


def test_a_job_file_names_them(tmp_path, monkeypatch):
    shutil.copy(own.__file__, tmp_path / "mine.py")
    (tmp_path / "job.toml").write_text("""
        objective = "mine.py:bowl"
        bounds = [[-5, 5], [-5, 5], [-5, 5]]
        algorithm = ["mine.py:Walk", { strategy = "mine.py:towards_the_best" }, "jade"]
        [migration]
        when = "mine.py:every_third"
        emigrants = "mine.py:best_and_another"
        replace = "mine.py:any_worse"
    """)
    with JobFile(tmp_path / "job.toml").opened(remote=False) as keywords:
        assert bits(minimize(**keywords)) == bits(minimize(**ALL))


def test_allow_runs_only_the_named_modules_and_restores_their_objects(tmp_path):
    with contextlib.closing(Rig(tmp_path)) as rig:
        shutil.copy(own.__file__, tmp_path / "own.py")
        rig.broker()
        workers = rig.workers(1, "--allow", "own")
        with rig.client() as client:
            for refused in (
                {"algorithm": Walk},
                {"algorithm": "collections:Counter"},
                {"algorithm": islands.DE(strategy=lambda members, *_: members)},
                {"algorithm": "jade", "n_islands": 2, "migration": {"when": "builtins:max"}},
            ):
                with pytest.raises(islands.IslandsError, match="--allow own"):
                    client.submit("own:bowl", BOX, **SMALL, **refused).result(PATIENCE)
            assert bits(client.submit("own:bowl", BOX, **SMALL, **BY_NAME).result(PATIENCE)) == bits(minimize(**ALL))
            job = client.submit("own:bowl", BOX, algorithm="own:Walk", n_islands=1, max_evals=10**12)
            until(lambda: job.status().nfev)
            workers.terminate()
            workers.wait()
            saved = job.status().nfev
            rig.workers(1, "--allow", "own")
            until(lambda: job.status().nfev > saved)
            job.cancel()
            with warnings.catch_warnings(record=True, action="always") as said:
                assert job.result(PATIENCE).nfev > saved
            assert not [each for each in said if "began anew" in str(each.message)]


# ---- Mistakes


def search_that(**methods):
    return type("Broken", (Walk,), methods)


def divides_by_zero(*_):
    return 1 / 0


MISTAKES = {
    r"search .*divides_by_zero raised: ZeroDivisionError": {"algorithm": divides_by_zero},
    r"search .*Broken raised in ask: ZeroDivisionError": {"algorithm": search_that(ask=divides_by_zero)},
    r"search .*Broken raised in tell: ZeroDivisionError": {"algorithm": search_that(tell=divides_by_zero)},
    r"Broken .* has no tell": {"algorithm": search_that(tell=None)},
    r"Broken must return from ask .*\(n, 3\), not of shape \(3,\)": {"algorithm": search_that(ask=lambda _: [0] * 3)},
    r"Broken returned from ask a point with NaN": {"algorithm": search_that(ask=lambda _: [[0, np.nan, 0]])},
    r"Broken gave no points": {"algorithm": search_that(ask=lambda _: [])},
    r"mutation .*divides_by_zero raised": {"algorithm": islands.DE(strategy=divides_by_zero)},
    r"mutation .*\(10, 3\), not of shape \(9, 3\)": {"algorithm": islands.DE(strategy=lambda X, *_: X[1:])},
    r"mutation .*not None": {"algorithm": islands.DE(strategy=lambda *_: None)},
    r"maturity condition .*divides_by_zero raised": {"migration": {"when": divides_by_zero}},
    r"maturity condition .*True or False, not None": {"migration": {"when": lambda *_: None}},
    r"emigrants .*row 10, but .* 0 to 9": {"migration": {"every": 2, "emigrants": lambda *_: [10]}},
    r"emigrants .*shape \(2, 3\)": {"migration": {"every": 2, "emigrants": lambda X, *_: X[:2]}},
    r"replacement .*each of 1 arrivals": {"migration": {"every": 2, "replace": lambda *_: [0, 1]}},
    r"replacement .*row -2": {"migration": {"every": 2, "replace": lambda *_: [-2]}},
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_names_the_plugin_and_the_cause(message):
    with pytest.raises(islands.IslandsError, match=message):
        minimize(**{"algorithm": "jade", "n_islands": 2, "on_error": "skip"} | MISTAKES[message])


@pytest.mark.parametrize("more", [{}, {"concurrency": 2}], ids=["own points", "shared"])
def test_so_does_one_on_a_worker(cluster, more):
    with pytest.raises(islands.IslandsError, match=r"(?s)Broken raised in tell: ZeroDivisionError.*1 / 0"):
        minimize(algorithm=search_that(tell=divides_by_zero), n_islands=2, cluster=cluster, **more)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"algorithm": Walk, "objectives": 2}, "a search of your own is for one objective"),
        ({"migration": RULES, "objectives": 2, "n_islands": 2}, "when is not supported with objectives=2"),
        ({"algorithm": Walk, "n_islands": 2, "migration": {"every": 2, "move": True}}, "cannot go with move"),
        ({"algorithm": "no_such_module:Search"}, "no_such_module"),
    ],
)
def test_what_they_cannot_go_with_is_refused(keywords, message):
    with pytest.raises((ValueError, islands.IslandsError), match=message):
        minimize(**keywords)


def test_options_that_a_plugin_replaces_are_refused():
    with pytest.raises(ValueError, match="CR cannot go with a strategy of your own"):
        islands.DE(strategy=own.towards_the_best, CR=0.3)
    with pytest.raises(ValueError, match="leave out every"):
        islands.Migration(when=own.every_third, every=3)
