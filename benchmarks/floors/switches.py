"""Turning off parts of `auto`, by patching the process that runs the search.

Patch only what Python reads as it runs. numba freezes a global into a kernel when it compiles, so a patch of one would
do nothing to a cached kernel, and would stay in the cache of a fresh one. A test holds every switch to that.
"""

import contextlib
import math
import pkgutil
from unittest import mock

AUTO, SEARCH = "islands.search.auto.", "islands.search."
TUNING, GRADIENT = AUTO + "tuning:", AUTO + "gradient:"
EVOLUTION, SEARCHES = AUTO + "evolution:Evolution.", AUTO + "local:LocalSearches."
TURNS = AUTO + "portfolio:AutoPortfolio."
FRONT_SEARCHES = SEARCH + "pareto.local_searches:LocalSearches."

# A patch maps a target, "module:name" or "module:Class.name", to a function from its value to its replacement.


def _becomes(value):
    return lambda _: value


def _returns(value):
    return _becomes(lambda *_: value)


def _then_sets(**attributes):
    def replace(method):
        def replacement(self, *arguments):
            method(self, *arguments)
            vars(self).update(attributes)

        return replacement

    return replace


def _no_starts(*kinds):
    def weights(old):
        if not (left := {kind: weight for kind, weight in old.items() if kind not in kinds}):
            raise ValueError("no kind of start would be left; switch off local-searches instead")
        return left

    def roles(old):
        return tuple(tuple(kind for kind in role if kind not in kinds) for role in old)

    return {TUNING + "WEIGHTS": weights, TUNING + "ROLES": roles}


def _no_restarts(kind):
    def weights(old):
        return {each: weight for each, weight in old.items() if each != kind} or {"random": 1.0}

    return {GRADIENT + table: weights for table in ("USUAL", "ON_PLATEAUS", "NEARBY")}


def _no_method(name):
    def replace(choose):
        return lambda context: None if (chosen := choose(context)) and chosen.descent.__name__ == name else chosen

    return {AUTO + "choice:gradient_method": replace}


def _portfolio_when(holds):
    def replace(auto):
        return lambda context: (pkgutil.resolve_name(AUTO + "choice:portfolio") if holds(context) else auto)(context)

    return {AUTO + "choice:auto": replace}


def _no_front_models(auto):
    population = pkgutil.resolve_name(SEARCH + "pareto.adaptive:AdaptivePareto")
    return lambda context: (population if context.goal.has_front else auto)(context)


def _sweeps_instead(_):
    return lambda now, *_: pkgutil.resolve_name(AUTO + "starts:sweep")(now, None, None, None)


def _never_relaxes(_):
    return lambda evolution, values: setattr(evolution.life, "first_epsilon", 0.0)


_NO_TEAM = {AUTO + "team:samples_each": _returns(0)}

# Each switch's name, what it turns off, and its patch.
SWITCHES = {
    # The local searches
    "local-searches": (
        "the descent, CMA-ES, the sweep and the team",
        {TUNING + "LEAST_EVALS_TO_SEARCH": _becomes(math.inf)} | _NO_TEAM,
    ),
    "descent": (
        "the quasi-Newton descent; CMA-ES takes its starts",
        {AUTO + "situation:Situation.__init__": _then_sets(can_descend=False)},
    ),
    "cmaes": (
        "CMA-ES and the team; a sweep stands in where no descent can",
        _no_starts("near", "wide") | {AUTO + "starts:adapt": _sweeps_instead} | _NO_TEAM,
    ),
    "sweep": ("the sweep along the axes", _no_starts("sweep")),
    "renewal": (
        "logistic coordinates for a leading descent that crawls",
        {SEARCH + "gradient.quasi_newton:_CRAWL": _becomes(math.inf)},
    ),
    "polish": ("handing the DE's best point to a local search", {TURNS + "_polish_if_due": _returns(None)}),
    # Their starts
    "random-starts": ("starts from anywhere, but those that confirm a minimum", _no_starts("random")),
    "near-starts": ("CMA-ES around the best point", _no_starts("near")),
    "wide-starts": ("CMA-ES with large samples", _no_starts("wide")),
    "kick-starts": ("starts from a changed copy of the best point", _no_starts("kick")),
    "member-starts": ("starts from a good member of the population", _no_starts("member")),
    "logistic-starts": ("starts in logistic coordinates", {TUNING + "LOGISTIC_SHARE": _becomes(0.0)}),
    # Giving up, and sharing the budget
    "give-up-trailing": ("dropping a search too slow to catch up", {TUNING + "PATIENCE": _becomes(math.inf)}),
    "give-up-crawling": ("dropping a CMA-ES that leads by tiny steps", {SEARCHES + "_is_crawling": _returns(False)}),
    "give-up-in-a-bowl": (
        "dropping a CMA-ES that has chosen its minimum",
        {SEARCHES + "_has_done_its_part": _returns(False)},
    ),
    "give-up-surprised": (
        "dropping a descent whose model keeps missing",
        {SEARCH + "gradient.quasi_newton:_MOST_SURPRISE": _becomes(math.inf)},
    ),
    "give-up-population": (
        "dropping a population that trails",
        {TUNING + name: _becomes(math.inf) for name in ("POPULATION_PATIENCE", "PATIENCE_AS_ONE")},
    ),
    "charges": (
        "more turns for the kinds of start that gain",
        {SEARCH + "combinators:" + name: _becomes(1.0) for name in ("CHARGE_FOR_GAIN", "CHARGE_FOR_RETURN")},
    ),
    "leading-share": (
        "more turns for a search that shows promise",
        {TURNS + "_present_share": _becomes(lambda turns, share: share)},
    ),
    # The DE
    "moving-as-one": (
        "the DE by success rate, whose winners replace the oldest members",
        {TUNING + "LEAST_VARIABLES_TO_MOVE_AS_ONE": _becomes(math.inf)},
    ),
    "block-crossover": ("crossover of neighbouring variables", {TUNING + "BLOCK_SHARE": _becomes(0.0)}),
    "eigen-crossover": ("crossover along the population's eigenvectors", {EVOLUTION + "_eigen_share": _returns(0.0)}),
    "population-shrinking": ("the population's shrinking over its life", {EVOLUTION + "_shrink": _returns(None)}),
    "population-restarts": ("every population after the first", {EVOLUTION + "_is_over": _returns(False)}),
    "epsilon": ("letting small violations pass at first", {EVOLUTION + "_relax": _never_relaxes}),
    # The gradient methods
    "sqp": ("SQP", _no_method("SQP")),
    "levenberg-marquardt": ("Levenberg-Marquardt", _no_method("LevenbergMarquardt")),
    "lbfgs": ("limited-memory BFGS", _no_method("LBFGS")),
    "ledge": ("a gradient method's restarts off a plateau", _no_restarts("ledge")),
    "scout": ("a gradient method's restarts from a short DE", _no_restarts("scout")),
    "scan": ("a gradient method's restarts from the best of several kicks", _no_restarts("scan")),
    "kick-restarts": ("a gradient method's restarts from one kick", _no_restarts("kick")),
    "setting-aside": (
        "pausing a gradient method's long search",
        {GRADIENT + "GradientSearches._is_long": _returns(False)},
    ),
    "shrinking": ("a gradient method's draws nearer a bound of 0", {GRADIENT + "SHRINKING_SHARE": _becomes(0.0)}),
    "plateaus": ("all that is special to Log variables", {AUTO + "choice:_has_plateaus": _returns(False)}),
    "gauss-newton": (
        "SQP's Gauss-Newton matrix in a constrained fit",
        {SEARCH + "gradient.sqp:_GAUSS_NEWTON_GAIN": _becomes(math.inf)},
    ),
    "walls": ("SQP's taking a jump for a bound", {SEARCH + "gradient.sqp:SQP._find_walls": _returns(False)}),
    "lbfgs-blocks": (
        "limited-memory BFGS on a block of the variables",
        {SEARCH + "gradient.lbfgs:_LEAST_BLOCK": _becomes(math.inf)},
    ),
    # Many islands
    "team": ("one CMA-ES over several islands, and with it the roles", _NO_TEAM),
    "roles": ("dividing the kinds of start among islands", {TUNING + "ROLES": _becomes(((),))}),
    # Few evaluations, and noise
    "surrogate": (
        "the search on a model",
        _portfolio_when(lambda context: not (context.goal.is_noisy or context.goal.has_front)),
    ),
    "newton-steps": ("jumps to the model's optimum", {SEARCH + "surrogate.run:Run._take_newton_step": _returns(None)}),
    "noise-search": (
        "the search for noisy objectives; the final race stays",
        _portfolio_when(lambda context: context.goal.is_noisy),
    ),
    "noise-averaging": ("averaging once noise hides the slope", {SEARCH + "noise.run:is_blind": _returns(False)}),
    "noise-restarts": ("several runs under noise", {SEARCH + "noise.search:_EXPLORING_SHARE": _becomes(0.0)}),
    # Several objectives
    "front-searches": ("every local search beside a front's DE", {FRONT_SEARCHES + "attend": _returns(2**60)}),
    "front-models": ("opening a front with models", {AUTO + "choice:auto": _no_front_models}),
    "front-sqp": ("SQP on a constrained front", {FRONT_SEARCHES + "__init__": _then_sets(sqp=None)}),
}

GROUPS = {
    "gradient-methods": ("sqp", "levenberg-marquardt", "lbfgs"),
    "gradient-restarts": ("ledge", "scout", "scan", "kick-restarts"),
    # Small rules whose loss no test notices.
    "eleven-rules": (
        *("give-up-trailing", "give-up-crawling", "give-up-in-a-bowl", "setting-aside", "gradient-restarts"),
        *("shrinking", "block-crossover", "logistic-starts", "sweep", "kick-starts", "member-starts"),
    ),
}


def members(names):
    """The switches that these switches and groups stand for."""
    return {each for name in names for each in (members(GROUPS[name]) if name in GROUPS else [name])}


@contextlib.contextmanager
def switched_off(names):
    with contextlib.ExitStack() as stack:
        for name in sorted(members(names)):
            for target, replace in SWITCHES[name][1].items():
                module, _, path = target.partition(":")
                inside, _, attribute = path.rpartition(".")
                owner = pkgutil.resolve_name(f"{module}:{inside}")
                stack.enter_context(mock.patch.object(owner, attribute, replace(getattr(owner, attribute))))
        yield
