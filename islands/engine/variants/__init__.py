"""One module for each DE variant, named as the variant is and imported only when it is used."""

import importlib

from islands.engine.variants.base import Setup, Variant

__all__ = ["Setup", "create"]


def create(name: str, setup: Setup) -> Variant:
    variant: type[Variant] = importlib.import_module(f"{__name__}.{name}").VARIANT
    return variant(setup)
