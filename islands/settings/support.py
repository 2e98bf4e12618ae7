"""The one table of what supports what. A setting that a run would not honour is refused or warned of, by name.

A setting that an earlier release accepted only gets a warning.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

from islands.settings import algorithms
from islands.settings.algorithms import KINDS, SHARED_OPTIONS
from islands.settings.plugins import is_plugin
from islands.support.errors import SettingsError, warn

if TYPE_CHECKING:
    from islands.settings.resolve import Settings


class Limit(NamedTuple):
    holds: Callable[["Settings"], object]  # of these runs
    names: tuple[str, ...]  # from `_in_use`
    why: str  # follows the name
    is_refused: bool = True


def _all_auto(settings: "Settings") -> bool:
    return all(each["name"] == "auto" for each in settings.algorithm)


def _has_front(settings: "Settings") -> bool:
    return settings.goal.has_front


def _has_noise_search(settings: "Settings") -> bool:
    return settings.goal.is_noisy and _all_auto(settings)


def _has_surrogate(settings: "Settings") -> bool:
    return not settings.goal.is_noisy and all(each.get("surrogate") for each in settings.algorithm)


def _may_not_evolve(settings: "Settings") -> bool:
    """auto's descents may keep the turn for a short run's whole length."""
    is_portfolio = _all_auto(settings) and not (_has_noise_search(settings) or _has_surrogate(settings))
    return is_portfolio and 0 < (settings.max_evals or 0) < _SHORT_RUN


def _ends_no_epoch(settings: "Settings") -> bool:
    generations = settings.migration.every or settings.island_size * (settings.n_islands == 1)
    is_paced = not any(KINDS[each["name"]].resizes for each in settings.algorithm)
    return is_paced and 0 < (settings.max_evals or 0) <= (generations + 1) * settings.island_size * settings.n_islands


_SHORT_RUN = 5000  # evaluations
_OWN_MIGRATION = ("migration's when", "migration's own emigrants", "migration's own replace")
_POPULATION = tuple(SHARED_OPTIONS)
LIMITS = (
    Limit(
        _has_front, ("target", "f_tol", "preset", "stop_when_settled"), "has no meaning with objectives={objectives}"
    ),
    Limit(_has_front, ("residuals", "noisy", *_OWN_MIGRATION), "is not supported with objectives={objectives}"),
    Limit(_has_front, ("updating", "eigen", "max_age", "local_search"), "has no meaning with several objectives"),
    Limit(
        lambda s: _has_front(s) and s.n_islands > 1,
        ("surrogate",),
        "needs n_islands=1 with several objectives; give concurrency to use more workers",
    ),
    Limit(
        _has_front,
        ("move", "outer_replace", "replace='random'", "replace='nobody'"),
        "has no meaning with several objectives, where copies leave and compete with the members that they meet",
    ),
    Limit(
        _has_front,
        (*(f"algorithm {name!r}" for name, kind in KINDS.items() if not kind.has_front), "a search of your own"),
        "is for one objective; for several use 'auto' or 'gde3'",
    ),
    Limit(lambda s: s.residuals, ("maximize",), "cannot go with residuals=True, whose sum of squares is minimized"),
    Limit(
        lambda s: s.residuals,
        ("noisy",),
        "is for a model whose values are random, and cannot go with residuals=True. Noise in the measurements needs"
        " no setting; for a random model, return the sum of squares",
    ),
    Limit(lambda s: s.migration.move, ("a search of your own", *_OWN_MIGRATION), "cannot go with move=True"),
    Limit(lambda s: s.n_islands == 1, ("topology", "migration"), "no effect with one island", False),
    Limit(_has_noise_search, (*_POPULATION, "surrogate"), "no effect in auto's search under noise", False),
    Limit(_has_surrogate, _POPULATION, "no effect until the surrogate hands over to a population", False),
    Limit(
        lambda s: s.goal.has_residuals,
        ("surrogate",),
        "no use for the residuals, and delays Levenberg-Marquardt, which mostly needs fewer evaluations",
        False,
    ),
    Limit(
        _may_not_evolve,
        ("max_age", "repair"),
        "little or no effect in so short a run of auto, which mostly descends",
        False,
    ),
    Limit(_ends_no_epoch, ("local_search",), "no effect, as max_evals is spent before the first epoch ends", False),
)


def refuse_unsupported(settings: "Settings") -> None:
    used = _in_use(settings)
    for limit in LIMITS:
        for name in (name for name in limit.names if name in used and limit.is_refused and limit.holds(settings)):
            raise SettingsError(f"{name} {limit.why.format(objectives=settings.objectives)}", used[name])


def warn_of_unused(settings: "Settings") -> None:
    used = _in_use(settings)
    for limit in LIMITS:
        names = [name for name in limit.names if name in used]
        if names and not limit.is_refused and limit.holds(settings):
            warn(f"{' and '.join(names)} {'has' if len(names) == 1 else 'have'} {limit.why}")


def _in_use(settings: "Settings") -> dict[str, str]:
    """Return what is not at its default, each with the keyword that it was given under."""
    migration, used = settings.migration, {name: name for name in settings.chosen}
    used |= {name: name for name in ("target", "f_tol") if getattr(settings, name) is not None}
    used |= {name: name for name in ("residuals", "noisy", "stop_when_settled", "maximize") if getattr(settings, name)}
    of_migration = {
        "move": migration.move,
        "outer_replace": migration.outer_replace,
        f"replace={migration.replace!r}": True,
        **dict(
            zip(_OWN_MIGRATION, map(is_plugin, (migration.when, migration.emigrants, migration.replace)), strict=True)
        ),
    }
    used |= {name: "migration" for name, is_used in of_migration.items() if is_used}
    for each in settings.algorithm:
        name = "a search of your own" if each["name"] == "plugin" else f"algorithm {each['name']!r}"
        used |= dict.fromkeys(
            [name, *algorithms.population_options(each), *["surrogate"] * bool(each.get("surrogate"))], "algorithm"
        )
    return used
