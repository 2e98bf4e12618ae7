"""From a user's keywords to a job that a broker accepts, with settings for the workers at hand."""

import dataclasses
import secrets
from collections.abc import Mapping
from typing import Any

import numpy as np

from islands.backends.choice import is_compiled
from islands.problem import problem as problems
from islands.problem.problem import Problem
from islands.problem.space import Floats, Space
from islands.run import decoding
from islands.run.keywords import refuse_unknown
from islands.run.polling import Watching
from islands.settings import concurrency, plugins
from islands.settings.resolve import KEYWORDS as SETTINGS_KEYWORDS
from islands.settings.resolve import Settings, resolve
from islands.settings.support import warn_of_unused
from islands.shipping.generators import Reseeding
from islands.support import checks, plain
from islands.support.errors import SettingsError
from islands.support.text import counted
from islands.worker import payload
from islands_broker.protocol import limits
from islands_broker.protocol.messages import JobSpec, JobView, Plan, Sharing, Task

_WATCHING = ("callback", "progress")
# The evaluations that are timed are random points, so they take at most one in this many.
_PROBE_SHARE, _LEAST_PROBES = 20, 2
_SLOW_PROBE_SECONDS = 3.0
# For a job sized before any worker has come.
UNKNOWN_WORKERS = 4


def sort_keywords(fun: Any, bounds: Any, keywords: Mapping[str, Any]) -> tuple[Problem, dict[str, Any], Watching]:
    """Return the checked problem, the keywords for `resolve`, and the rest."""
    known = [name for name in (*problems.KEYWORDS, *SETTINGS_KEYWORDS, *_WATCHING) if name[0] != "_"]
    refuse_unknown(keywords, known)
    callback, progress = keywords.get("callback"), keywords.get("progress")
    if callback is not None and not callable(callback):
        raise SettingsError(f"callback must be callable, not {callback!r}", "callback")
    problem = problems.make_problem(
        fun, bounds, **{name: keywords[name] for name in keywords.keys() & problems.KEYWORDS}
    )
    asked, code = plugins.take_out({name: keywords[name] for name in keywords.keys() & SETTINGS_KEYWORDS})
    watching = Watching(callback, progress is not None and checks.flag("progress", progress))
    return dataclasses.replace(problem, plugins=code), asked, watching


def check(fun: Any, bounds: Any, keywords: Mapping[str, Any]) -> None:
    """Raise what `minimize` would for a bad problem or setting. A checkpoint may supply settings, so they wait."""
    given = {name: value for name, value in keywords.items() if name != "checkpoint"}
    problem, asked, _ = sort_keywords(fun, bounds, given)
    if "checkpoint" not in keywords:
        resolve(asked, problem.space.dim, workers=1)


def new_job_id() -> str:
    return secrets.token_hex(6)


def with_room_for_guesses(settings: Settings, problem: Problem, asked: Mapping[str, Any]) -> Settings:
    """Islands whose size the user left open grow to hold all of `x0`."""
    size = -(-len(problem.space.guesses) // settings.n_islands)
    fits = size <= limits.ISLAND_SIZE and size * settings.n_islands * problem.space.dim <= limits.COORDINATES
    is_open = asked.get("island_size") is None and asked.get("preset") is None
    return (
        dataclasses.replace(settings, island_size=size)
        if is_open and fits and size > settings.island_size
        else settings
    )


def job_spec(problem: Problem, settings: Settings, shipped: Mapping[str, Any] | None, identity: Any = None) -> JobSpec:
    """Without `shipped`, the job can run only in this process. `identity` is a checkpoint's."""
    guesses = len(problem.space.guesses)
    room = min(settings.n_islands * settings.island_size, settings.max_evals or guesses)
    if guesses > room:
        cure = "max_evals" if room == settings.max_evals else f"island_size to {-(-guesses // settings.n_islands)}"
        message = f"x0 has {guesses} points, but the population and max_evals allow only {room}; raise {cure}"
        raise SettingsError(message, "x0")
    packed = b"" if shipped is None else payload.pack(shipped, settings)
    if len(packed) > limits.PROBLEM_BYTES:
        raise SettingsError(
            f"the objective and its data take {len(packed):,} bytes, over the limit of {limits.PROBLEM_BYTES:,}"
            " on a message's problem; have the objective read its data from a file",
            "args",
        )
    shares = settings.concurrency is not None
    return JobSpec(
        mode="sync" if settings.mode == "sync" else "async",
        topology=settings.routes(),
        stop=settings.stop(),
        payload=packed,
        description=_description(problem, settings, identity),
        label=problem.label,
        constrained=bool(problem.constraints),
        guesses=guesses,
        outline=payload.pack_outline(problem, settings) if shares and packed else b"",
        sharing=Sharing(settings.concurrency or 0) if shares else None,
        closing=settings.closing(problem.space.dim),
        record=settings.record,
        wants_findings=True,
        skip_crashes=settings.on_error == "skip",
        legend=decoding.legend(problem.space, settings),
    )


def _description(problem: Problem, settings: Settings, identity: Any) -> bytes:
    description = {
        "format": payload.FORMAT,
        "settings": settings.as_keywords(),
        "dim": problem.space.dim,
        "names": problem.space.names,
        "space": problem.space.as_plain(with_points=False),
        "identity": identity,
        "checks": problem.checks,
    }
    if settings.record:
        from islands.run.fingerprint import Fingerprint

        earlier = problem.space.earlier
        description |= {"fingerprint": str(Fingerprint.of(problem)), "earlier": earlier and earlier.as_plain()}
    return plain.dumps(description)


# ---- Choosing by the cost of an evaluation


def add_plans(spec: JobSpec, problem: Problem, asked: Mapping[str, Any], settings: Settings, workers: int) -> None:
    """Let the broker time the first evaluations, and then choose among settings. `workers` is 0 for this process.

    `spec` is `job_spec`'s for `settings`, which were resolved from `asked`.
    """
    fun, space = problem.fun, problem.space
    room = (settings.search_evals(space.dim) if settings.max_evals else limits.WORKERS * _PROBE_SHARE) - spec.guesses
    # In this process there is nobody to share with, and `result.settings` must repeat the run. The time of one point
    # says nothing about a vectorized objective, and our test functions are cheap.
    is_worth_timing = workers and not problem.vectorized and not hasattr(fun, "_islands_compiled")
    if not (is_worth_timing and concurrency.may_choose(asked, settings)) or room < _LEAST_PROBES:
        return
    identity = payload.read_description(spec.description)["identity"]
    found = concurrency.alternatives(asked, settings, space.dim, workers)
    found = [(seconds, with_room_for_guesses(each, problem, asked)) for seconds, each in found]
    spec.plans = [
        Plan(
            seconds=seconds,
            topology=each.routes(),
            stop=each.stop(),
            settings=payload.pack_settings(each),
            description=_description(problem, each, identity),
            sharing=None if each.concurrency is None else Sharing(),
            closing=each.closing(space.dim),
            record=each.record,
        )
        for seconds, each in found
        if spec.guesses <= each.n_islands * each.island_size
    ]
    if spec.plans:
        # A point for each worker, so that none is idle meanwhile, and a second, since a first call may compile.
        count = max(min(2 * workers, max(room // _PROBE_SHARE, min(workers, room // 2))), _LEAST_PROBES)
        # Whatever the plan, the first guess is island 0's first point: see `Proposals.match_first_guess`.
        points = np.concatenate([space.guesses[:1], _latin_hypercube(space, count, settings.seed)])[:count]
        spec.probe = Task(0, 0, count, points.astype("<f8").tobytes())
        spec.outline = payload.pack_outline(problem, settings) if spec.payload else b""


def _latin_hypercube(space: Space, count: int, seed: int) -> Floats:
    generator = np.random.default_rng(seed)
    strata = generator.permuted(np.tile(np.arange(count), (space.dim, 1)), axis=1).T
    unit = (strata + generator.random(strata.shape)) / count
    lower, upper = space.search_box()
    points = np.clip(lower * (1 - unit) + upper * unit, lower, upper)
    return np.asarray(np.where(space.integer, np.rint(points) + 0.0, points), np.float64)


def wanted_workers(spec: JobSpec, view: JobView | None, most: int) -> int:
    """Return how many of `most` workers the job can keep busy, as far as is known by `view`."""
    chosen: JobSpec | Plan = spec.plans[view.plan - 1] if view is not None and view.plan and spec.plans else spec
    if chosen.sharing is not None:
        return min(most, chosen.sharing.concurrency or most)
    is_choosing = spec.probe is not None and view is not None and view.plan is None
    if is_choosing and view is not None and view.elapsed - spec.spent > _SLOW_PROBE_SECONDS:
        return most
    return min(most, chosen.topology.n)


def idle_warning(spec: JobSpec, view: JobView, asked: Mapping[str, Any], workers: int, were_chosen: bool) -> str | None:
    """Return a warning if the job leaves `workers` idle, and that matters. `were_chosen`: the user set how many."""
    if spec.probe is not None and view.plan is None:
        return None
    chosen: JobSpec | Plan = spec.plans[view.plan - 1] if view.plan and spec.plans else spec
    n = chosen.topology.n
    idle = max(workers - n, view.idle_workers)
    if chosen.sharing is not None or idle <= 0:
        return None
    if view.seconds >= concurrency.SLOW_SECONDS:
        return (
            f"an evaluation takes about {view.seconds:.2g} s, and {idle} of {n + idle} workers are idle, as the job"
            f" has {counted(n, 'island')} and each evaluates its own points; set concurrency={n + idle} to share them"
        )
    if were_chosen and asked.get("n_islands") is not None and workers > n:
        return (
            f"{workers - n} of {workers} workers will have no part in this job, which has n_islands={n};"
            " raise n_islands to use them all, or set concurrency if evaluations are slow"
        )
    return None


class Submission:
    """One job's settings and spec."""

    def __init__(self, problem: Problem, asked: Mapping[str, Any], workers: int, in_process: bool = False) -> None:
        """`workers` is 0 for a cluster that has none yet."""
        self._problem, self._workers, self._in_process = problem, workers, in_process
        settings = resolve(asked, problem.space.dim, workers or UNKNOWN_WORKERS, is_compiled(problem))
        self.settings = with_room_for_guesses(settings, problem, asked)
        # A seed drawn from the user's generator must not be drawn again.
        self.asked = {**asked, "seed": None if asked.get("seed") is None else self.settings.seed}
        self._spec: JobSpec | None = None

    @property
    def reseeding(self) -> Reseeding:
        """With one worker, the objective's own seeded generator repeats its run."""
        settings = self.settings
        is_serial = settings.mode == "sync" and settings.n_islands == 1 and (settings.concurrency or 1) == 1
        return "never" if is_serial or self._workers == 1 else "once drawn from"

    def spec(self, shipped: Mapping[str, Any] | None, identity: Any = None) -> JobSpec:
        warn_of_unused(self.settings)
        self._spec = spec = job_spec(self._problem, self.settings, shipped, identity)
        workers = 0 if self._in_process else self._workers or UNKNOWN_WORKERS
        add_plans(spec, self._problem, self.asked, self.settings, workers)
        return spec

    def first_advice(self, view: JobView) -> str | None:
        """Return a warning of idle workers, before any evaluation has been timed. Call after `spec`."""
        assert self._spec is not None
        advice = idle_warning(dataclasses.replace(self._spec, probe=None), view, self.asked, self._workers, True)
        return advice and "unless evaluations turn out slow, " * bool(self._spec.plans) + advice

    def watched(self, watching: Watching, workers_were_chosen: bool = True) -> Watching:
        """Call after `spec`."""
        assert self._spec is not None
        spec, asked, workers = dataclasses.replace(self._spec, payload=b""), self.asked, self._workers

        def advice(view: JobView) -> str | None:
            return idle_warning(spec, view, asked, workers, workers_were_chosen)

        return dataclasses.replace(
            watching,
            advice=None if self._in_process else advice,
            several_objectives=self.settings.goal.has_front,
            space=self._problem.space,
        )
