"""Pickling the object of a user's search, which is saved with its island."""

import io
import pickle
from collections.abc import Collection, Mapping
from typing import Any

import cloudpickle

from islands.shipping.package import check_allowed

# What a worker that was started with --allow unpickles beside its allowed modules: data, and no way to other code.
_DATA = {
    "builtins": ("bytearray", "complex", "dict", "frozenset", "list", "range", "set", "slice", "tuple"),
    "collections": ("Counter", "OrderedDict", "defaultdict", "deque"),
    "islands.search.plugins": ("SearchContext",),
    "numpy": ("dtype", "ndarray"),
    **dict.fromkeys(("numpy.core.multiarray", "numpy._core.multiarray"), ("_reconstruct", "scalar")),
    **dict.fromkeys(("numpy.core.numeric", "numpy._core.numeric"), ("_frombuffer",)),
    "numpy.random._pickle": ("__bit_generator_ctor", "__generator_ctor"),
    "numpy.random._pcg64": ("PCG64",),
    "numpy.random._sfc64": ("SFC64",),
    "numpy.random.bit_generator": ("SeedSequence", "__pyx_unpickle_SeedSequence"),
    "types": ("SimpleNamespace",),
}


class PluginPickler:
    """The plug-ins themselves are saved by their labels, so a restored object runs the code that its job brought."""

    def __init__(self, plugins: Mapping[str, Any], allowed: Collection[str] | None) -> None:
        self._plugins, self._allowed = plugins, allowed

    def dumps(self, instance: Any) -> bytes:
        labels = {id(code): label for label, code in self._plugins.items()}

        class Pickler(cloudpickle.Pickler):  # type: ignore[misc]
            def persistent_id(self, value: Any) -> str | None:
                return labels.get(id(value))

        Pickler(file := io.BytesIO()).dump(instance)
        return file.getvalue()

    def loads(self, data: bytes) -> Any:
        plugins, allowed = self._plugins, self._allowed

        class Unpickler(pickle.Unpickler):
            def persistent_load(self, label: str) -> Any:
                return plugins[label]

            def find_class(self, module: str, name: str) -> Any:
                if allowed is None or name in _DATA.get(module, ()):
                    return super().find_class(module, name)
                check_allowed(f"{module}:{name}", module, allowed)
                found = super().find_class(module, name)
                # An allowed module's namespace also holds whatever it imported, such as `os`.
                check_allowed(f"{module}:{name}", getattr(found, "__module__", None) or type(found).__module__, allowed)
                return found

        return Unpickler(io.BytesIO(data)).load()
