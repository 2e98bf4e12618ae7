"""Clients that follow one job to its end, and check all that they are told."""

import dataclasses
import math

import numpy as np

from islands.search.outcomes import unpack_evaluations
from islands_broker.protocol.messages import Ask, Feed, JobSpec, JobView, Refused, Stop, Submit, Task
from islands_broker.protocol.topology import Topology
from tests.system.simulator.recipes import BOUNDS
from tests.system.simulator.world import BROKER

RETRY_SECONDS = 1.0


class Caller:
    """At each of the `breaks`, it goes on from a snapshot under a new name, as `checkpoint=` does."""

    def __init__(self, world, name, recipe, keep_states, breaks=()):
        self._world, self.name, self.recipe, self._breaks = world, name, recipe, sorted(breaks)
        self._spec = self._make_spec()
        self._spec.payload = name.encode()
        self.keeps_states = self._spec.keep_states = keep_states or bool(breaks)
        self._best, self._number = math.inf, 0
        self.ending = None
        world.recipes[self._spec.payload], world.peers[name] = recipe, self
        self._script = self._follow()
        self._ask(next(self._script))

    def _make_spec(self):
        return self.recipe.spec()

    def _follow(self):
        world, job = self._world, self.name
        view = yield Submit(job, self._spec)
        while not view.outcome:
            if not self._breaks or world.now < self._breaks[0]:
                view = yield Ask(job, "status", wait=0.4)
                continue
            del self._breaks[0]
            if world.rng.random() < 0.5:
                world.seen["cancelled, then resumed"] += 1
                view = yield Ask(job, "cancel")
                stored = not view.note
                while not view.outcome:
                    view = yield Ask(job, "status" if stored else "cancel", wait=0.4)
                snapshot = (yield Ask(job, "snapshot")).snapshot
                if snapshot.progress.untold_best is not None:  # It shows again once its island has been told.
                    self._best = math.inf if snapshot.best is None else snapshot.best.value
            else:
                world.seen["resumed from a running job"] += 1
                snapshot = (yield Ask(job, "snapshot")).snapshot
                best = self._best
                yield Ask(job, "cancel")
                self._best = best
            job += "+"
            view = yield Submit(job, self._spec, snapshot)
        self.ending = yield Ask(job, "snapshot")
        while not self.ending.outcome:  # The end was not stored, and the broker has restarted.
            self.ending = yield Ask(job, "snapshot", wait=0.4)

    def _ask(self, request):
        self._number = request.request = self._number + 1
        self._repeat(request)

    def _repeat(self, request):
        if request.request == self._number:
            self._world.send(self.name, BROKER, request)
            self._world.after(RETRY_SECONDS, self._repeat, request)

    def receive(self, source, reply):
        if reply.request != self._number:
            return
        if isinstance(reply, Refused):
            assert "disk full" in reply.reason, reply.reason
            return
        self._check(reply)
        try:
            self._ask(self._script.send(reply))
        except StopIteration:
            self._number = -1

    def _check(self, view):
        assert view.nfev == sum(island.nfev for island in view.islands)
        assert view.nfev <= self._spec.stop.max_evals, "over budget"
        assert view.nfev <= self.recipe.calls, "evaluations were counted twice"
        value = math.inf if view.best is None else view.best.value
        assert value <= self._best, "the best got worse"
        if view.best is not None:
            numbers = np.frombuffer(view.best.point)
            assert math.isclose(numbers[0], np.ravel(self.recipe.true_values(numbers[2:]))[0], abs_tol=1e-9)
        if not view.note:  # A note says that this may not be stored.
            self._best = value


class Feeder(Caller):
    """It has its own points evaluated, batch by batch, as the SciPy front does."""

    def __init__(self, world, name, recipe):
        self.fed = 0
        super().__init__(world, name, recipe, keep_states=False)

    def _make_spec(self):
        return JobSpec("async", Topology("none", 1), Stop(), b"", fed=True)

    def _follow(self):
        rng = self._world.rng
        yield Submit(self.name, self._spec)
        for _ in range(rng.randint(5, 25)):
            points = np.array([[rng.uniform(*ends) for ends in BOUNDS] for _ in range(rng.choice([1, 1, 4, 20]))])
            feed = Feed(self.name, [Task(0, self.fed, len(points), points.tobytes())], wait=0.4)
            results = yield feed
            while not results.entries and not results.outcome:
                results = yield dataclasses.replace(feed)
            if results.outcome:
                break
            self._check_answer(points, results.entries)
            self.fed += len(points)
        view = yield Ask(self.name, "cancel")
        while not view.outcome:
            view = yield Ask(self.name, "cancel")
        self.ending = view

    def _check_answer(self, points, entries):
        values = np.full(len(points), np.nan)
        for entry in entries:
            values[entry.first - self.fed :][: entry.count] = unpack_evaluations(entry.data)[1].objective
        assert np.allclose(values, self.recipe.true_values(points).reshape(len(points), -1)[:, 0]), "a wrong answer"

    def _check(self, reply):
        assert not isinstance(reply, JobView) or reply.nfev <= self.recipe.calls, "evaluations were counted twice"
