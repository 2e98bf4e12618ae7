"""What is imported and compiled when, checked on a copy of the package with a cache of its own."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import llvmlite.binding
import numba
import numpy as np
import pytest

import islands
from islands.evaluation.kernels import multiply
from islands.kernel.compiling import cache, jit

RUN = """
import sys, numba, islands
from islands.kernel import driver
result = islands.minimize(numba.njit(lambda x: abs(x[0] - {centre})), [(0, 9)], algorithm="de", n_islands=1, workers=0)
variants = sorted(name.rpartition(".")[2] for name in sys.modules if name.startswith("islands.search.de."))
print(round(result.x[0]), len(driver.advance.stats.cache_hits), *variants)
"""


def python(code, folder, *arguments):
    environment = os.environ | {
        "PYTHONPATH": os.pathsep.join([str(folder), *sys.path]),
        "NUMBA_CACHE_DIR": str(folder / "cache"),
    }
    command = [sys.executable, "-c", code, *arguments]
    return subprocess.run(
        command, cwd=folder, env=environment, capture_output=True, text=True, check=True
    ).stdout.split()


def test_the_cache_serves_a_new_objective_and_is_never_stale(tmp_path):
    shutil.copytree(Path(islands.__file__).parent, tmp_path / "islands", ignore=shutil.ignore_patterns("__pycache__"))
    assert python(RUN.format(centre=2), tmp_path) == ["2", "0", "classic", "variant"]
    assert python(RUN.format(centre=3), tmp_path) == ["3", "1", "classic", "variant"]

    # numba alone would not notice this: the edit is in another file than the cached caller.
    scoring = tmp_path / "islands" / "kernel" / "scoring.py"
    scoring.write_text(
        scoring.read_text().replace("if constrained else objective\n", "if constrained else -objective\n")
    )
    assert python(RUN.format(centre=3), tmp_path)[:2] == ["9", "0"]


def test_a_kernel_that_another_process_is_compiling_is_passed_over(tmp_path):
    code = """
from islands.kernel.compiling import jit, cache as kernel_cache
from islands.kernel import calls
from islands.search.de import classic as de, jde
with kernel_cache.lock(jde.plan, wait=True):
    for step in jde.plan, de.plan:
        jit.compile_unclaimed(step, calls.STEP)
        print(len(step.overloads))
print(calls.step_address(jde.plan) != 0)
"""
    assert python(code, tmp_path) == ["0", "1", "True"]


def test_importing_and_asking_for_help_do_not_import_numba():
    code = """
import sys, islands
islands.minimize, islands.Client, islands.LocalCluster, islands.DE("best/1/bin"), islands.Migration()
from islands.cli import main
try:
    main()
finally:
    print("numba" in sys.modules)
"""
    done = subprocess.run([sys.executable, "-c", code, "--help"], capture_output=True, text=True, check=True)
    assert done.stdout.split()[-1] == "False"


KERNELS = """
from islands.kernel.compiling.jit import cached, kernel
double = kernel(lambda k: 2 * k)
def _invert(k): return 1 / k
careful = cached()(_invert)
careless = cached(error_model="numpy", fastmath={"nsz", "contract", "reassoc", "afn"})(_invert)
"""
# Runs its arguments first. `work` prints each answer, and whether it was loaded.
SESSION = """
import sys, numba, llvmlite.binding, numpy
exec(sys.argv[1])
from islands.kernel.compiling import jit
import kernels
def work(*arguments, function=kernels.double):
    for argument in arguments:
        result = jit.compiled(function, (numba.typeof(argument),))
        print(f"{result.entry_point(argument)}:{'compiled' if result.metadata else 'loaded'}")
exec(sys.argv[2])
"""
FULL_DISK = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000)); "
UNTRIED = "numba.__version__ = '99.0.0'"
either_numba = pytest.mark.parametrize("release", ["", UNTRIED], ids=["tried", "untried"])


@pytest.fixture
def session(tmp_path):
    (tmp_path / "kernels.py").write_text(KERNELS)
    return lambda before, work: python(SESSION, tmp_path, before, work)


@either_numba
@pytest.mark.skipif(sys.platform == "win32", reason="limits the size of files")
def test_a_full_or_damaged_cache_only_costs_compiling(session, release, tmp_path):
    assert session(release, f"work(2); {FULL_DISK}work(2.5)") == ["4:compiled", "5.0:compiled"]
    (file,) = tmp_path.rglob("*.nbc")
    file.write_bytes(file.read_bytes()[:-100])
    assert session(release, "work(2.5, 2)") == ["5.0:compiled", "4:compiled"]
    assert session(release, "work(2.5, 2)") == ["5.0:loaded", "4:compiled" if release else "4:loaded"]


def test_loading_does_not_get_numba_ready_to_compile_and_notices_one_altered_bit(session, tmp_path):
    session("", "work(2)")
    assert session("", "work(2); print('numba.np.linalg' in sys.modules)") == ["4:loaded", "False"]
    (file,) = tmp_path.rglob("*.nbc")
    data = bytearray(file.read_bytes())
    data[len(data) // 4] ^= 1
    file.write_bytes(data)
    assert session("", "work(2)") == ["4:compiled"]


@either_numba
def test_writers_with_no_lock_share_no_file(session, release, tmp_path):
    """Two hosts each begin with an empty folder, and what they write ends up in one."""
    session(release, "work(2); work(2.0, function=kernels.careless)")
    (tmp_path / "cache").rename(tmp_path / "first")
    session(release, "work(2.5); work(2.0, function=kernels.careful)")
    first, second = (
        {file.relative_to(tmp_path / host) for file in (tmp_path / host).rglob("*.nb?")} for host in ("first", "cache")
    )
    assert first and not first & second
    shutil.copytree(tmp_path / "first", tmp_path / "cache", dirs_exist_ok=True)
    work = "work(2, 2.5); work(0.0, function=kernels.careless)"
    assert session(release, work) == ["4:loaded", "5.0:loaded", "inf:loaded"]


@pytest.mark.parametrize(
    ("owner", "name", "other"),
    [
        (sys, "version", "another"),
        (numba, "__version__", "another"),
        (llvmlite, "__version__", "another"),
        (np, "__version__", "another"),
        (numba.config, "CPU_NAME", "another"),
        (numba.config, "BOUNDSCHECK", 1),
        (llvmlite.binding, "get_host_cpu_name", lambda: "another"),
        (llvmlite.binding, "get_host_cpu_features", lambda: llvmlite.binding.FeatureMap(another=True)),
    ],
)
def test_another_toolchain_or_processor_finds_none_of_our_code(monkeypatch, owner, name, other):
    signature = (numba.float64[:, ::1], numba.float64[::1])
    jit.compiled(multiply, signature)
    files = cache.FileCache(multiply.py_func, {"nogil": True})
    monkeypatch.setattr(cache, "_processor", cache._processor.__wrapped__)
    ours = files._path(signature)
    assert list(ours.parent.glob(f"{ours.name}*"))
    monkeypatch.setattr(owner, name, other)
    assert not list(files._path(signature).parent.glob("multiply*"))


def test_an_untried_numba_gives_the_same_bits_by_its_public_calls(tmp_path):
    code = """
import sys, numba
exec(sys.argv[1])
import islands
fun = numba.njit(lambda x: (x[0] - 2) ** 2 + x[1] ** 2)
result = islands.minimize(fun, [(0, 9)] * 2, algorithm="de", n_islands=1, max_evals=500, seed=1, workers=0)
print(result.fun.hex(), result.compiled, "islands.kernel.compiling.inlining" in sys.modules)
"""
    fun = numba.njit(lambda x: (x[0] - 2) ** 2 + x[1] ** 2)
    result = islands.minimize(fun, [(0, 9)] * 2, algorithm="de", n_islands=1, max_evals=500, seed=1, workers=0)
    assert python(code, tmp_path, UNTRIED) == [result.fun.hex(), "True", "False"]


def test_numba_with_compiling_turned_off_is_refused_by_name():
    code = "import islands; islands.minimize(sum, [(0, 1)], workers=0)"
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    done = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True, text=True)
    assert "NUMBA_DISABLE_JIT is set" in done.stderr.splitlines()[-1]
