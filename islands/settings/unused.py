"""Settings that are accepted, but that the search which will run has no use for. Each gets a warning by name."""

from collections.abc import Mapping
from typing import Any

from islands.settings.algorithms import population_options
from islands.settings.resolve import Settings, resolve
from islands.support.errors import SettingsError, warn


def warn_of_unused(settings: Settings, asked: Mapping[str, Any], dim: int) -> None:
    def chosen(*names: str) -> list[str]:
        """Those that differ from their defaults. `result.settings` spells out all, and may be given back."""
        return [name for name in names if asked.get(name) is not None and not _is_default(settings, name, dim)]

    autos = [each for each in settings.algorithm if each["name"] == "auto"]
    unused: dict[str, list[str]] = {}
    if settings.n_islands == 1:
        unused["with one island"] = chosen("topology", "migration")
    if settings.noisy or any(each["surrogate"] for each in autos):
        names = [option for each in autos for option in population_options(each)]
        if len(autos) == settings.n_islands:
            names += chosen("island_size") + ["f_tol"] * (settings.f_tol is not None)
        if settings.noisy:
            names += ["surrogate"] * any(each["surrogate"] for each in autos)
        where = "in auto's search under noise" if settings.noisy else "until the surrogate hands over to a population"
        unused[where] = list(dict.fromkeys(names))
        if autos and settings.n_islands > 1 and settings.topology != "none":
            warn(f"n_islands only splits the budget {where}: the islands exchange no migrants")
    for where, names in unused.items():
        if names:
            warn(f"{' and '.join(names)} {'has' if len(names) == 1 else 'have'} no effect {where}")


def _is_default(settings: Settings, name: str, dim: int) -> bool:
    try:
        return bool(getattr(resolve(settings.as_keywords() | {name: None}, dim, 1), name) == getattr(settings, name))
    except SettingsError:
        return False
