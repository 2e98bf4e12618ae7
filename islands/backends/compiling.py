"""The first run after installing: a spare core compiles the default's kernels while its worker compiles the driver."""

import functools
import os
import threading

from islands.kernel.compiling import folders
from islands.settings.resolve import Settings
from islands.support import processes


def help_if_needed(settings: Settings) -> None:
    if settings.algorithm[0]["name"] == "auto" and not (settings.goal.has_front or settings.goal.is_noisy):
        _help_once()


@functools.cache
def _help_once() -> None:
    if folders.cache_root() is not None and not folders.is_compiled("kernel", "driver.py"):
        threading.Thread(target=_keep_helper, daemon=True, name="islands-compiling").start()


def _keep_helper() -> None:
    helper = processes.spawn(__name__)
    helper.wait()
    processes.kill(helper)


def main() -> None:
    processes.die_with_parent()
    try:
        _compile()
    finally:
        os._exit(0)  # A worker meets the same error, and reports it.


def _compile() -> None:
    """Compile the kernels in the order in which a run needs them."""
    from islands.kernel import calls
    from islands.kernel.compiling.jit import compile_unclaimed
    from islands.search.auto.evolution import Evolution
    from islands.search.auto.local import LocalSearches

    for steps in Evolution.steps, *(search.steps for search in LocalSearches.METHODS.values()):
        for step in steps:
            compile_unclaimed(step, calls.STEP)
