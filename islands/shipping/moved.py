"""Names of ours that stored jobs hold, by reference or inside a pickle, and where those things are now."""

import importlib
import io
import pickle
from typing import Any

# A module of an earlier release: the modules that now have what it held.
_MOVED = {
    "islands._errors": ["islands.support.errors"],
    "islands._result": ["islands.results.result", "islands.results.islands"],
    "islands._status": ["islands.results.status"],
    "islands._minimize": ["islands.api.minimize"],
    "islands._client": ["islands.api.client"],
    "islands._job": ["islands.api.client"],
    "islands.problem.program": ["islands.evaluation.simulator.program"],
    "islands.runtime.local_cluster": ["islands.backends.local_cluster"],
    "islands.api.classic": ["islands.scipy._classic"],
    "islands.api.classic_workers": ["islands.scipy._classic_workers"],
    "islands.api.job": ["islands.api.client"],
    "islands.evaluation.inputs": ["islands.evaluation.simulator.inputs"],
    "islands.evaluation.placeholders": ["islands.evaluation.simulator.placeholders"],
    "islands.evaluation.program": ["islands.evaluation.simulator.program"],
    "islands.evaluation.reading": ["islands.evaluation.simulator.reading"],
    "islands.evaluation.simulator": ["islands.evaluation.simulator.simulator"],
    "islands.results.report": ["islands.results.base"],
}


def current_module(module: str, name: str) -> str:
    for candidate in _MOVED.get(module, ()):
        if hasattr(importlib.import_module(candidate), name.partition(".")[0]):
            return candidate
    return module


def current_reference(reference: str) -> str:
    """Return a stored "module:name" with the module that now has that name."""
    module, _, name = reference.partition(":")
    return f"{current_module(module, name)}:{name}"


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        return super().find_class(current_module(module, name), name)


def unpickler(data: bytes) -> pickle.Unpickler:
    return _Unpickler(io.BytesIO(data))
