"""Distributed Differential Evolution. Start with `minimize`.

The names in `__all__`, `islands.functions` and `islands.scipy` are public; the rest is internal.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from islands.api.async_client import AsyncClient
    from islands.api.client import Client
    from islands.api.minimize import minimize
    from islands.api.optimizer import Optimizer
    from islands.backends.local_cluster import LocalCluster
    from islands.evaluation.simulator.simulator import Simulator
    from islands.problem.variables import Choice, Log
    from islands.results.front import Front
    from islands.results.result import Result
    from islands.settings.algorithms import DE, Algorithm
    from islands.settings.migration import Migration
    from islands.support.errors import Interrupted, IslandsError, ObjectiveError

__version__ = "0.1.0"
__all__ = [
    "DE",
    "Algorithm",
    "AsyncClient",
    "Choice",
    "Client",
    "Front",
    "Interrupted",
    "IslandsError",
    "LocalCluster",
    "Log",
    "Migration",
    "ObjectiveError",
    "Optimizer",
    "Result",
    "Simulator",
    "minimize",
]

# Loaded on first use: every process of a cluster imports this package, and most need little of it.
_HOMES = {
    "DE": "settings.algorithms",
    "Algorithm": "settings.algorithms",
    "AsyncClient": "api.async_client",
    "Choice": "problem.variables",
    "Client": "api.client",
    "Front": "results.front",
    "Interrupted": "support.errors",
    "IslandsError": "support.errors",
    "LocalCluster": "backends.local_cluster",
    "Log": "problem.variables",
    "Migration": "settings.migration",
    "ObjectiveError": "support.errors",
    "Optimizer": "api.optimizer",
    "Result": "results.result",
    "Simulator": "evaluation.simulator.simulator",
    "minimize": "api.minimize",
}


def __getattr__(name: str) -> Any:
    if name in ("functions", "scipy"):
        return importlib.import_module(f"{__name__}.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "functions", "scipy"]
