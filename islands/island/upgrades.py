"""From each format of a saved island to the next. Format 1's memory of a variant is read by `Variant.upgrade`."""

from collections.abc import Callable
from typing import Any

import numpy as np

from islands.search.outcomes import Outcomes
from islands.support.plain import fields_of

_LEARNING = ("base_value", "explored_value", "coordinate", "sign", "after_pattern", "scale", "evaluations_left")

Fields = dict[str, Any]


def _from_format_1(saved: Fields) -> Fields:
    """It had no ask and tell, and a variant's memory was a vector of floats with Hooke-Jeeves' at its end."""
    extras, memory, tail = saved["extras"], saved["memory"], saved["tail"]
    own_memory = memory[: -len(_LEARNING)] if len(tail) else memory
    learning = {"rows": tail, "record": dict(zip(_LEARNING, memory[-len(_LEARNING) :], strict=False))}
    return saved | {
        "run": saved["run"] | {"saw_change": True},
        "objectives": np.empty((0, 0)),
        **{name: extras[name] for name in ("at_border", "outbox", "settled", "noise")},
        "logbook": {"failures": 0, "timeouts": extras["timeouts"], "errors": [], "warning": ""},
        "pending": {"asked": saved["run"]["nfev"], "numbers": [], "in_sequence": 0, "is_known": [], "outcomes": None},
        "evolving": {
            "variant": {"format 1": (own_memory, saved["table"])},
            "learning": learning if extras["searching"] else None,
            "details": None,
            "offered": extras["offered"],
            "delayed": extras["delayed"],
        },
        "opening": None,
        "closing": None,
        "closing_plan": None,
    }


def _from_format_2(saved: Fields) -> Fields:
    """It had an opening search or a population, each in a form of its own, where there is now one tree of searches."""
    evolving = saved["evolving"] or {}
    search = _variant(saved, evolving) if evolving else _opening(saved, saved["opening"])
    island = {name: saved[name] for name in ("at_border", "outbox", "settled", "noise", "logbook", "pending")}
    island |= {name: saved[name] for name in saved.keys() & {"overtakers"}}
    island["migrator"] = {name: evolving[name] for name in evolving.keys() & {"offered", "delayed"}}
    island["epochs"] = {"search": search, "learner": evolving.get("learning")}
    if closing := saved["closing"]:
        closing = _batch_search(closing)
        if "told" in closing:  # a fit's
            closing["rows"] = closing.pop("told")
        else:
            closing |= {name: [each.tolist() for each in closing[name]] for name in ("objectives", "violations")}
    return saved | {"island": island, "closing": closing, "enumerates": False}


def _batch_search(old: Fields) -> Fields:
    shared = {name: old[name] for name in ("proposed", "until", "epoch_began")}
    return old["proposer"] | shared | {"known": [old["known"]] * bool(old["known"])}  # type: ignore[no-any-return]


def _opening(saved: Fields, old: Fields) -> Fields:
    search, count = _batch_search(old), int(saved["run"]["best_nfev"] > 0)
    elite = {
        "search": search,
        "points": saved["best"][None][:count],
        "values": np.full(count, saved["run"]["best_value"]),
    }
    if "seen" in search:
        return {"chain index": 0, "member": elite}
    (search["run"], *search["resting"]), told, drawn = (search.pop(name) for name in ("runs", "told", "told_as_drawn"))
    search["news"], search["drawn"] = ([told], [drawn]) if len(drawn) else ([], [])
    return elite


def _variant(saved: Fields, evolving: Fields) -> Fields:
    variant, details = dict(evolving["variant"]), evolving["details"]
    if stock := evolving.get("stock"):
        variant |= {"spare_trials": stock["trials"], "spare_generation": stock["generation"]}
    if "recalled" in variant:
        variant["recalled"] = [
            dict(zip(("counter", "until", "points"), each, strict=True)) for each in variant["recalled"]
        ]
        if "ceilings" in (search := variant.get("search") or {}):
            search["seen"] = [each for each in (search["seen"], details) if each]
    return _portfolio(saved, variant, details) if "turn" in variant else variant


def _portfolio(saved: Fields, old: Fields, details: Fields | None) -> Fields:
    turn, batches = old.pop("turn"), old.pop("batches", None)
    search = {"method": old.pop("method"), "state": old.pop("search")} if "method" in old else None
    members = {"local": old.pop("searches") | {"search": search}, "evolution": old}
    new = {name: turn[name] for name in ("counted", "due", "end", "excess")}
    new |= {"members": members, "agreement": old.pop("agreement"), "team_samples": old.pop("team_samples", 0)}
    new["team"] = {"progress": old.pop("team"), "search": old.pop("team_search")} if "team_search" in old else None
    new["running"] = "local" if turn["is_searching"] else "evolution"
    if batches:
        members["gradient"] = _gradient_searches(saved, batches, details)
        new["credits"] = {"gradient": batches["specialist"]["account"]["credit"], "local": 0.0}
        new["counted_gradient"] = batches["nfev"]
        new["running"] = "gradient" if batches["is_active"] else new["running"]
    return new


def _gradient_searches(saved: Fields, batches: Fields, details: Fields | None) -> Fields:
    """Their batch in hand went through the driver, in pieces. What is known of it moves to the search."""
    old, run = batches["specialist"], saved["run"]
    new = {name: value for name, value in old["account"].items() if name not in ("credit", "is_paused", "own_nfev")}
    new |= {"nfev": batches["nfev"], "set_aside": _descent(old.get("set_aside")), "search": _descent(old.get("search"))}
    if "ledge" in old:
        old["ledge"]["origin"] = old["ledge"].pop("start")
    for method in old.keys() & {"scout", "ledge"}:
        new["search"] = {"method": method, "state": old[method]}
    if batches["is_active"]:
        in_hand = Outcomes.of(*saved["outcomes"][: run["evaluated"], 1:].T)
        earlier = batches["details"] or fields_of(Outcomes.ranked_as(batches["values"], constrained=True))
        known = [each for each in (earlier, details or fields_of(in_hand)) if len(each["objective"])]
        new["search"]["state"]["pieces" if "search" in old else "known"] = known
        new["nfev"] += run["evaluated"]
        run |= dict.fromkeys(("first", "planned", "built", "evaluated", "scored"), 0)
    return new


def _descent(old: Fields | None) -> Fields | None:
    if old is None:
        return None
    return {
        "method": "sqp" if "multipliers" in old else "levenberg-marquardt" if "JJ" in old else "lbfgs",
        "state": old,
    }


UPGRADES: dict[int, Callable[[Fields], Fields]] = {1: _from_format_1, 2: _from_format_2}
