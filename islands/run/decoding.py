"""The broker's views of a job, turned into what users see: their own variables, sign and results."""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from islands.kernel.scoring import INFEASIBLE, objective_of
from islands.problem.goal import Findings, Goal, goal_for
from islands.problem.space import Space
from islands.results.base import Failure
from islands.results.evaluations import Evaluations
from islands.results.islands import HistoryPoint, IslandResult, Migrations, Population
from islands.results.result import Result
from islands.results.status import IslandStatus, JobStatus
from islands.search.outcomes import STATUS_NAMES, Floats, Outcomes, unpack_evaluations
from islands.settings.resolve import Settings
from islands.settings.stored import upgraded
from islands.support import plain
from islands.support.errors import IslandsError, ObjectiveError, warn
from islands.worker.payload import read_description
from islands_broker.protocol.messages import Best, Entry, JobView, Outcome, Trace

FORMAT = 1  # of a legend
_MESSAGES = {
    "target": "reached the target",
    "f_tol": "all individuals are within f_tol of each other",
    "converged": "the population has converged",
    "settled": "more search has stopped helping",
    "exhausted": "every point that the variables allow has been evaluated",
    "max_evals": "used all {max_evals:,} evaluations",
    "max_generations": "completed {max_generations:,} generations",
    "max_time": "reached the time limit of {max_time:g} s",
    "cancelled": "cancelled",
    "callback": "stopped by the callback",
    "interrupted": "interrupted",
    "failed": "failed",
    "running": "the search has not ended",
}
_CUT_SHORT = ("cancelled", "callback", "interrupted", "failed", "running")
_KEPT_ERRORS = 5


def legend(space: Space, settings: Settings) -> bytes:
    """Return what every view of a job carries for its `Decoder`. It is empty where there is nothing to decode."""
    has_terms = space.encoding is not None or space.names is not None
    if not (has_terms or settings.maximize):
        return b""
    fields = {"maximize": settings.maximize, "space": space.as_plain(with_points=False) if has_terms else None}
    return plain.dumps({"format": FORMAT, **fields})


@dataclass(frozen=True)
class Decoder:
    """Searches minimize, in coordinates of their own. This gives their points and values in the user's terms."""

    goal: Goal
    space: Space | None = None

    @staticmethod
    @functools.lru_cache(maxsize=16)
    def read(legend: bytes) -> "Decoder":
        fields: Any = plain.loads(legend) if legend else {"maximize": False, "space": None}
        return Decoder(goal_for(fields["maximize"]), fields["space"] and Space.from_plain(fields["space"]))

    def x(self, points: Floats) -> Floats:
        return points.copy() if self.space is None else self.space.decode(points)

    def ranked(self, values: Any, constrained: bool) -> Any:
        """Return the objective behind each value that `scoring` gave, which is infinitely bad if it is infeasible."""
        if isinstance(values, np.ndarray):
            return self.goal.in_users_sign(np.where((values > INFEASIBLE) & constrained, math.inf, values))
        return float(self.goal.in_users_sign(objective_of(values, constrained)))

    def best(self, best: Best | None) -> tuple[Floats | None, float, float]:
        """Return its x, its value and its violation."""
        if best is None:
            return None, self.ranked(math.inf, False), 0.0
        numbers = np.frombuffer(best.point)
        return self.x(numbers[2:]), self.ranked(numbers[0], False), float(numbers[1])

    def evaluations(self, points: Floats, outcomes: Outcomes, names: list[str] | None, unrecorded: int) -> Evaluations:
        values, goal = outcomes.objective, self.goal
        if goal.has_front:
            values = outcomes.vectors if outcomes.vectors.shape[1] else np.full((len(points), goal.objectives), np.nan)
        status, labels = np.array(STATUS_NAMES)[outcomes.status], {} if self.space is None else self.space.labels
        fun = goal.in_users_sign(values)
        return Evaluations(self.x(points), fun, outcomes.violation, outcomes.seconds, status, names, labels, unrecorded)

    def population(self, found: Mapping[str, Any] | None, constrained: bool) -> Population | None:
        return Population(self.x(found["points"]), self.ranked(found["values"], constrained)) if found else None

    def migrations(self, findings: Findings, constrained: bool) -> Migrations:
        logs = [each["arrivals"] | {"target": k} for k, each in enumerate(findings) if "arrivals" in each]
        if not logs:
            return Migrations()
        columns = {
            name: np.concatenate([np.broadcast_to(log[name], len(log["nfev"])) for log in logs]) for name in logs[0]
        }
        return Migrations.of(columns | {"fun": self.ranked(columns["value"], constrained)})


def read_journal(journal: Sequence[Entry], dim: int, in_order: bool) -> tuple[Floats, Outcomes]:
    """Return the recorded evaluations as they arrived; or `in_order`, by island and number, as a seed repeats them."""
    entries = [entry for entry in journal if entry.kept]
    if in_order:
        entries.sort(key=lambda entry: (entry.island, entry.first))
    blocks, parts = [np.empty((0, dim))], []
    for entry in entries:
        if entry.crash:
            points, outcomes = np.frombuffer(entry.data)[None], Outcomes.failure(entry.crash)
        else:
            points, outcomes = unpack_evaluations(entry.data)
        if entry.repeats:
            rows = np.delete(np.arange(len(points)), entry.repeats)
            points, outcomes = points[rows], outcomes.take(rows)
        blocks.append(points)
        parts.append(outcomes)
    return np.concatenate(blocks), Outcomes.joined(parts)


def _is_exhausted(view: JobView) -> bool:
    """The broker knows only that the islands have finished, and names a budget."""
    if view.outcome is None or view.snapshot is None or view.outcome.reason not in ("max_generations", "max_evals"):
        return False
    return all(each.get("exhausted") for each in _read([record.findings for record in view.snapshot.progress.islands]))


def status_of(view: JobView) -> JobStatus:
    terms, stop = Decoder.read(view.legend), view.stop
    x, fun, violation = terms.best(view.best)
    generations = [standing.generations for standing in view.islands] or [0]
    used = (
        (view.nfev, stop.max_evals),
        (view.elapsed, stop.max_time),
        (min(generations), stop.max_generations),
        (_is_exhausted(view), 1),
    )
    front = None
    if terms.goal.has_front:
        from islands.results.front import front_summary

        front = front_summary(_read(view.findings), terms.goal.maximize, terms.goal.objectives)
    return JobStatus(
        id=view.job,
        label=view.label,
        state=view.state,
        x=x,
        fun=fun,
        constraint_violation=violation,
        nfev=view.nfev,
        nit=max(generations),
        elapsed=view.elapsed,
        fraction=min(1.0, max((spent / budget for spent, budget in used if budget), default=0.0)),
        max_evals=stop.max_evals,
        islands=[
            IslandStatus(
                terms.ranked(each.value, view.constrained),
                each.nfev,
                each.generations,
                each.epochs,
                each.sent,
                each.adopted,
                worker or None,
            )
            for each, worker in zip(view.islands, view.workers, strict=True)
        ],
        message=view.outcome.message if view.outcome and view.outcome.message else view.note,
        maximize=terms.goal.maximize is True,
        front=front,
        params=None if x is None or terms.space is None else terms.space.params(x),
    )


def result_of(
    view: JobView, cancelled_by: str = "cancelled", saw_noise: bool = False, space: Space | None = None
) -> Any:
    """Return a `Result` or a `Front`, from a view with its description and snapshot.

    `cancelled_by` is the stop reason if we cancelled it. `saw_noise`: the caller had two values at one point.
    `space` is the caller's own, whose choices may be objects that a description has only the names of.
    """
    assert view.snapshot is not None
    description = read_description(view.description)
    settings = upgraded(description["settings"])
    if space is None and "space" in description:
        space = Space.from_plain(description["space"])
    goal = goal_for(settings["maximize"], settings["noisy"], settings["residuals"])
    terms = Decoder(goal, space)
    findings = _read([record.findings for record in view.snapshot.progress.islands])
    reason = cancelled_by if view.outcome is None or view.outcome.reason == "cancelled" else view.outcome.reason
    if _is_exhausted(view):
        reason = "exhausted"
    fields: dict[str, Any] = _counters(view, description, settings, terms, findings)
    fields["stop_reason"] = reason
    for warning in dict.fromkeys(
        each[name] for each in findings for name in ("warning", "plug-in warning") if name in each
    ):
        warn(warning)
    if goal.has_front:
        from islands.results.front import Front

        assert space is not None  # Every job with several objectives describes its own.
        fields |= goal.answer(findings, space)
        return Front(**fields, **_verdict(view, fields, findings, goal))
    fields |= _answer(view, description, terms, findings)
    if not goal.is_noisy and (saw_noise or any(each.get("saw_noise") for each in findings)):
        warn(
            "the objective gave two different values at one point, so the best value is partly luck;"
            " if it is noisy, pass noisy=True"
        )
    return Result(**fields, **_verdict(view, fields, findings, goal))


def _read(findings: Sequence[bytes]) -> list[dict[str, Any]]:
    return [plain.loads(each) if each else {} for each in findings]


def _counters(
    view: JobView, description: Mapping[str, Any], settings: dict[str, Any], terms: Decoder, findings: Findings
) -> dict[str, Any]:
    """Return the fields of `BaseResult`, less the verdict."""
    assert view.snapshot is not None
    progress, names = view.snapshot.progress, description["names"]

    def history(trace: Trace) -> list[HistoryPoint]:
        return [HistoryPoint(nfev, terms.ranked(value, view.constrained), moved) for nfev, value, moved in trace.points]

    evaluations = None
    if settings["record"]:
        journal = read_journal(view.snapshot.journal, description["dim"], in_order=settings["mode"] == "sync")
        evaluations = terms.evaluations(*journal, names, progress.unrecorded)
        evaluations = dataclasses.replace(evaluations, fingerprint=description.get("fingerprint", ""))
        if earlier := description.get("earlier"):
            evaluations = evaluations.after(Evaluations.from_plain(earlier))
    errors = [Failure(terms.x(point), error) for each in findings for point, error in each.get("errors", [])]
    return {
        "nfev": view.nfev,
        "nit": max(each.generations for each in view.islands),
        "history": history(progress.trace),
        "settings": settings,
        "islands": [
            IslandResult(
                terms.ranked(each.value, view.constrained),
                each.nfev,
                each.generations,
                each.epochs,
                each.sent,
                each.adopted,
                history(record.trace),
                terms.population(found.get("population"), view.constrained),
            )
            for each, record, found in zip(view.islands, progress.islands, findings, strict=True)
        ],
        "migrations": terms.migrations(findings, view.constrained),
        "names": names,
        "elapsed": view.elapsed,
        "compiled": any(each.compiled for each in view.islands),
        "nfev_redone": progress.redone + description.get("checks", 0),
        "timeouts": sum(each.timeouts for each in view.islands),
        "traffic": list(progress.traffic),
        "failures": sum(each.failures for each in view.islands),
        "errors": errors[:_KEPT_ERRORS],
        "evaluations": evaluations,
        "kinds": None if terms.space is None else list(terms.space.kinds),
        "bounds": terms.space and list(zip(*(side.tolist() for side in terms.space.user_bounds()), strict=True)),
    }


def _answer(view: JobView, description: Mapping[str, Any], terms: Decoder, findings: Findings) -> dict[str, Any]:
    """Return the fields that only a `Result` has. A job of the first release describes no space."""
    space, names = terms.space, description["names"]
    fields: dict[str, Any] = dict(zip(("x", "fun", "constraint_violation"), terms.best(view.best), strict=True))
    if space is not None:
        fields |= terms.goal.answer(findings, space)
        measured = findings[0].get("closing") or {}
        if view.best and measured.get("value") == view.best.value and not fields["constraint_violation"]:
            fields["x"] = space.decode(measured["point"])  # Of equally good points, the one that the fit describes.
    if (x := fields["x"]) is None:
        return fields | {"x": np.full(description["dim"] if space is None else space.count, math.nan)}
    return fields | {"params": space.params(x) if space else names and dict(zip(names, x.tolist(), strict=True))}


def _verdict(view: JobView, fields: Mapping[str, Any], findings: Findings, goal: Goal) -> dict[str, Any]:
    reason, settings = fields["stop_reason"], fields["settings"]
    shortfall = _shortfall(view, fields, findings)
    message = _MESSAGES[reason].format(**settings)
    if reason == "max_evals" and view.nfev < settings["max_evals"]:  # The closing phase needed less than its part.
        message = f"used {view.nfev:,} of {settings['max_evals']:,} evaluations"
    remark = shortfall or _remark(view, fields, findings, goal)
    return {
        "success": not shortfall and reason not in _CUT_SHORT,
        "message": f"{remark}; {message}" if remark else message,
    }


def _shortfall(view: JobView, fields: Mapping[str, Any], findings: Findings) -> str:
    """Return why the answer is not what was asked for; empty if it is."""
    if view.best is None:
        return "no evaluation was completed"
    if all("missing" in each for each in findings):
        return str(findings[0]["missing"])
    if view.best.value == math.inf or not len(fields["x"]):
        if fields["timeouts"] == view.nfev:
            return "every evaluation ran past eval_timeout"
        if fields["failures"] + fields["timeouts"] == view.nfev:
            return "every evaluation failed (see errors)"
        return f"the objective{' or a constraint' * view.constrained} was NaN or infinite at every point"
    if violation := fields.get("constraint_violation", np.frombuffer(view.best.point)[1]):
        return f"no feasible point was found (the least violation is {np.min(violation):.6g})"
    settings = fields["settings"]
    if (target := settings["target"]) is not None:
        is_met = fields["fun"] >= target if settings["maximize"] else fields["fun"] <= target
        return "" if is_met else f"the target {target:g} was not reached"
    if view.stop.f_tol is not None and fields["stop_reason"].startswith("max_"):
        return f"the population did not come within f_tol = {view.stop.f_tol:g}"
    return ""


def _remark(view: JobView, fields: Mapping[str, Any], findings: Findings, goal: Goal) -> str:
    """Return what casts doubt on an answer that is otherwise in order."""
    only_values = {each.get("only_value") for each, island in zip(findings, view.islands, strict=True) if island.nfev}
    if view.nfev > 1 and len(only_values) == 1 and None not in only_values and not goal.has_front:
        return "every point gave the same value, so x is no better than any other"
    if goal.is_noisy and "fun_stderr" not in fields:
        return "fun is the luckiest single value, not a mean"
    return ""


def error_of(outcome: Outcome, legend: bytes = b"") -> IslandsError:
    if outcome.blame == "objective":
        x = np.frombuffer(outcome.point).copy() if outcome.point else None
        # A worker names a point in the user's units. The broker, which reports crashes, cannot.
        if x is not None and outcome.message.startswith("the objective crashed") and not outcome.traceback:
            terms = Decoder.read(legend)
            x = terms.x(x) if terms.space is not None and len(x) == terms.space.dim else x
        return ObjectiveError(outcome.message, outcome.traceback, x)
    error = IslandsError(outcome.message)
    if outcome.traceback:
        error.add_note(outcome.traceback)
    return error
