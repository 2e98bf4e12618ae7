"""The default algorithm."""

from dataclasses import replace

from islands.engine.variants.base import Setup
from islands.engine.variants.jade import Jade


class Auto(Jade):
    def __init__(self, setup: Setup) -> None:
        super().__init__(replace(setup, options={**setup.options, "p": 0.1, "c": 0.1}))


VARIANT = Auto
