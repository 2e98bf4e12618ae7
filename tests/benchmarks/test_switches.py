import importlib
import inspect
import pkgutil

import numpy as np
import pytest
from numba.extending import is_jitted

import islands
from benchmarks.floors.switches import GROUPS, SWITCHES, members, switched_off

TARGETS = sorted({target for _, patch in SWITCHES.values() for target in patch})


@pytest.mark.parametrize("name", [*SWITCHES, *GROUPS])
def test_a_switch_replaces_targets_that_exist_and_puts_them_back(name):
    before = {target: pkgutil.resolve_name(target) for each in members([name]) for target in SWITCHES[each][1]}
    with switched_off([name]):
        assert any(pkgutil.resolve_name(target) != old for target, old in before.items())
    assert all(pkgutil.resolve_name(target) is old for target, old in before.items())


def test_no_switch_patches_what_a_kernel_reads_or_another_module_has_copied():
    found = pkgutil.walk_packages(importlib.import_module("islands.search").__path__, "islands.search.")
    modules = [importlib.import_module(each.name) for each in found]
    kernels = [inspect.unwrap(value) for module in modules for value in vars(module).values() if is_jitted(value)]
    assert len(kernels) > 50
    for target in TARGETS:
        home, _, name = target.partition(":")
        value = pkgutil.resolve_name(target)
        assert not is_jitted(value), target
        for kernel in kernels:
            sees_it = kernel.__module__ == home or importlib.import_module(home) in map(
                _module, kernel.__globals__.values()
            )
            assert not (sees_it and name in kernel.__code__.co_names), (target, kernel)
        # The module that defines a function may keep the original, but one that imports it would miss the patch.
        homes = {home, getattr(value, "__module__", home)}
        assert not [m for m in modules if m.__name__ not in homes and vars(m).get(name, object()) is value], target


def _module(value):
    return value if inspect.ismodule(value) else None


def test_switches_that_patch_one_table_add_up():
    def kinds():
        return set(pkgutil.resolve_name("islands.search.auto.tuning:WEIGHTS"))

    every = kinds()
    with switched_off(["sweep", "kick-starts"]):
        assert kinds() == every - {"sweep", "kick"}


def test_a_switch_changes_a_seeded_run_and_leaves_no_trace():
    def answer():
        return islands.minimize(lambda x: np.sum(abs(x - 1)), [(-5, 5)] * 4, max_evals=2000, seed=1, workers=0).fun

    usual = answer()
    with switched_off(["eleven-rules"]):
        assert answer() != usual
    assert answer() == usual
