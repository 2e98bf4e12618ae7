"""Settings as jobs and checkpoints store them: every one spelt out, so that today's defaults play no part.

A setting or an option that was added later is missing from older ones. The tables here give each the
value under which a run behaves as it did before.
"""

from collections.abc import Mapping
from typing import Any

from islands.settings.resolve import Settings, resolve

ADDED_SETTINGS: Mapping[str, Any] = {
    "concurrency": None,
    "record": False,
    "on_error": "raise",
    "maximize": False,
    "noisy": False,
    "as_dict": False,
    "residuals": False,
    "objectives": 1,
}
ADDED_OPTIONS: Mapping[str, Mapping[str, Any]] = {"auto": {"surrogate": False}}


def upgraded(stored: Mapping[str, Any]) -> dict[str, Any]:
    """Return keywords of `minimize`, as `Settings.as_keywords` would give them today."""

    def with_options(algorithm: Mapping[str, Any]) -> dict[str, Any]:
        return {**ADDED_OPTIONS.get(algorithm["name"], {}), **algorithm}

    listed = stored["algorithm"]
    algorithm = [with_options(each) for each in listed] if isinstance(listed, list) else with_options(listed)
    return {**ADDED_SETTINGS, **stored, "algorithm": algorithm, "migration": {"when": None, **stored["migration"]}}


def from_stored(stored: Mapping[str, Any], dim: int = 1) -> Settings:
    """They are checked again, since a worker cannot trust what it is sent. `dim` is for the limits on size."""
    return resolve(upgraded(stored), dim, workers=0)
