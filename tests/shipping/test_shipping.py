"""Users' code reaches the workers however it was written."""

import copy
import copyreg
import linecache
import os
import pickle
import subprocess
import sys
import textwrap
import warnings

import numpy as np
import pytest

import islands
from islands.evaluation.simulator.program import Program
from islands.problem.problem import make_problem
from islands.shipping import local_modules
from islands.shipping.package import PYTHON, Unpacked, ship
from islands.support import plain


def write(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(textwrap.dedent(text))


def python(folder, *arguments, typed=None):
    done = subprocess.run(
        [sys.executable, *map(str, arguments)], cwd=folder, input=typed, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


def test_a_compiled_library_on_the_import_path_stays_behind(tmp_path, monkeypatch):
    for name, is_pure in ("compiled_library", "false"), ("pure_library", "true"):
        record = {f"{name}-1.dist-info/RECORD": f"{name}/__init__.py,,\n", f"{name}/__init__.py": ""}
        write(tmp_path, record | {f"{name}-1.dist-info/WHEEL": f"Root-Is-Purelib: {is_pure}\n"})
    write(tmp_path, {"beside_them.py": "import compiled_library, pure_library"})
    monkeypatch.syspath_prepend(tmp_path)
    assert list(local_modules.collect(["beside_them"])) == ["beside_them", "pure_library"]


def test_lambdas_closures_and_objects(cluster):
    class Model:
        centre = 3.0

        def __call__(self, x):
            return (x[0] - self.centre) ** 2

    def around(centre):
        return lambda x: (x[0] - centre) ** 2

    for fun, centre in (lambda x: (x[0] - 1) ** 2, 1), (around(2), 2), (Model(), 3):
        assert islands.minimize(fun, [(0, 5)], n_islands=2, cluster=cluster).x == pytest.approx([centre], abs=1e-6)


def test_a_function_typed_into_the_interpreter(tmp_path):
    typed = "import islands\ndef f(x):\n    return abs(x[0] - 2)\n\n"
    typed += "print(round(islands.minimize(f, [(0, 5)], workers=2).x[0], 5))\n"
    assert python(tmp_path, "-i", typed=typed) == ["2.0"]


def test_a_script_without_a_main_guard_runs_once_and_an_edit_reaches_warm_workers(tmp_path):
    script = """
        import importlib, os, pathlib, sys
        import islands, model

        sys.dont_write_bytecode = True
        with open("log.txt", "a") as log:
            print("ran", file=log)

        def solve(fun):
            print(round(islands.minimize(fun, [(0, 50)], workers=2, n_islands=2).x[0]))

        solve(model.f), solve("model:f")
        pathlib.Path("model.py").write_text("def f(x):\\n    return abs(x[0] - 22)\\n")
        importlib.reload(model)
        solve(model.f), solve("model:f")

        os.mkdir("elsewhere")
        os.chdir("elsewhere")
        pathlib.Path("centre.txt").write_text("30")
        os.environ["SHIFT"] = "3"
        solve(lambda x: abs(x[0] - float(pathlib.Path("centre.txt").read_text()) - float(os.environ["SHIFT"])))
    """
    write(tmp_path, {"script.py": script, "model.py": "def f(x):\n    return abs(x[0] - 1)\n"})
    assert python(tmp_path, "script.py") == ["1", "1", "22", "22", "33"]
    assert (tmp_path / "log.txt").read_text() == "ran\n"


def test_files_beside_the_script_travel_to_workers_elsewhere(cluster, tmp_path):
    files = {
        "script.py": """
            import sys
            import islands, locked, model, units

            def late(x):
                from parts import beam
                return abs(x[0] - beam.LENGTH)

            units.SCALE = 2
            for fun in model.f, "model:f", late, lambda x: locked.f(x):
                print(round(islands.minimize(fun, [(0, 50)], n_islands=2, cluster=sys.argv[1]).x[0]))
        """,
        "model.py": "import units\ndef f(x):\n    return abs(x[0] - 4 * units.SCALE)\n",
        "units.py": "SCALE = 1\n",
        "parts/__init__.py": "",
        "parts/beam.py": "from .steel import LENGTH\n",
        "parts/steel.py": "LENGTH = 7\n",
        "locked.py": """
            import threading
            LOCK = threading.Lock()
            def f(x):
                with LOCK:
                    return abs(x[0] - 9)
        """,
    }
    write(tmp_path, files)
    # A function travels as the script left it; a name is imported afresh.
    assert python(tmp_path, "script.py", cluster.connection_file) == ["8", "4", "7", "9"]


def test_users_modules_may_share_a_name_with_each_other(cluster, tmp_path):
    script = """
        import sys, islands
        print(round(islands.minimize("model:f", [(0, 9)], n_islands=2, cluster=sys.argv[1]).x[0]))
    """
    for centre in 2, 5:
        folder = tmp_path / str(centre)
        write(folder, {"script.py": script, "model.py": f"def f(x):\n    return abs(x[0] - {centre})\n"})
        assert python(folder, "script.py", cluster.connection_file) == [str(centre)]


def needs_a_package(x):
    import no_such_package

    return no_such_package.f(x)


@pytest.mark.parametrize("fun", ["no_such_package.model:f", needs_a_package])
def test_a_missing_package_is_named_with_the_worker(cluster, fun):
    with islands.Client(cluster.connection_file) as client:
        workers = [worker.name for worker in client.status().workers]
        with pytest.raises(islands.IslandsError, match="No module named 'no_such_package'") as caught:
            client.submit(fun, [(0, 1)], n_islands=2).result(timeout=60)
    assert any(name in str(caught.value) for name in workers)


def test_an_installed_function_can_be_named(cluster):
    result = islands.minimize("islands.functions:sphere", [(1, 2)] * 2, n_islands=2, cluster=cluster)
    assert result.compiled
    assert result.fun == pytest.approx(2)


def test_plain_data_comes_back_as_it_was():
    data = {"a": (1, [2.5, None, b"x"]), 3: np.arange(6, dtype=np.int32).reshape(2, 3).T, "s": np.float32(2)}
    back = plain.loads(plain.dumps(data))
    assert back["a"] == data["a"]
    assert (back[3].dtype, back[3].tolist()) == (np.int32, data[3].tolist())
    assert type(back["s"]) is np.float32
    for not_plain in {1}, np.ma.masked_array([1.0]), np.array([None]), 2**70:
        with pytest.raises(TypeError):
            plain.dumps(not_plain)


def test_what_a_script_set_in_a_module_that_cannot_be_pickled_reaches_a_cluster(cluster, tmp_path):
    files = {
        "script.py": """
            import functools, sys
            import islands, model, plain_model

            def late(x):
                import plain_model
                return abs(x[0] - plain_model.observed)

            @functools.cache
            def fibonacci(k):
                return k if k < 2 else fibonacci(k - 1) + fibonacci(k - 2)

            def solve(fun):
                print(round(islands.minimize(fun, [(0, 50)], n_islands=2, cluster=sys.argv[1]).x[0]))

            model.observed, model.Part.length, model.table["k"], plain_model.observed = 3, 10, 20, 6
            model.cost([0])
            solve(model.cost)
            model.observed, model.extra = 4, lambda: 1
            solve(model.cost), solve(late), solve(lambda x: abs(x[0] - fibonacci(6)))
        """,
        "plain_model.py": "observed = 0\n",
        "model.py": """
            import functools, threading
            observed, table, MISSING, is_open, handle = 0, {"k": 0}, object(), False, None
            class Part:
                length = 0
            def extra():
                return 0
            @functools.cache
            def total():
                return observed + Part.length + table["k"] + extra()
            def cost(x, option=MISSING):
                global is_open, handle
                if not is_open:
                    is_open, handle = True, threading.Lock()
                with handle:
                    return abs(x[0] - total() * (option is MISSING))
        """,
    }
    write(tmp_path, files)
    assert python(tmp_path, "script.py", cluster.connection_file) == ["33", "35", "6", "8"]


def rejecting(x):
    try:
        return np.nansum([(np.sqrt(x[0]) - 2) ** 2 + 1])
    except (RuntimeWarning, FloatingPointError):
        return 1e6


def test_warning_filters_and_seterr_hold_for_their_own_job_only(cluster):
    def solve():
        return islands.minimize(rejecting, [(-5, 9)], n_islands=2, max_evals=1000, cluster=cluster).fun

    with warnings.catch_warnings():
        warnings.filterwarnings("error", "invalid value", RuntimeWarning)
        assert solve() == pytest.approx(1)
    with np.errstate(invalid="raise"):
        assert solve() == pytest.approx(1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert solve() == 0


def test_a_traceback_has_the_file_and_line_of_a_cell(cluster):
    name, cell = "<cell-7>", "def f(x):\n    y = 1\n    return y / 0\n"
    linecache.cache[name] = len(cell), None, cell.splitlines(keepends=True), name
    exec(compile(cell, name, "exec"), scope := {"__name__": "__main__"})
    with pytest.raises(islands.ObjectiveError) as caught:
        islands.minimize(scope["f"], [(0, 1)], cluster=cluster)
    assert 'File "<cell-7>", line 3, in f\n    return y / 0' in caught.value.traceback


@pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse such names")
def test_a_folder_and_an_environment_that_are_not_utf8(tmp_path):
    script = """
        import os, islands, model
        os.environb[b"ODD"] = b"\\xff\\xfe"
        for fun in model.f, "model:f":
            print(round(islands.minimize(fun, [(0, 5)], workers=1, max_evals=500).x[0]))
    """
    model = "import os\ndef f(x):\n    return abs(x[0] - len(os.environb[b'ODD']) - os.path.exists('model.py'))\n"
    folder = tmp_path / os.fsdecode(b"caf\xe9")
    write(folder, {"script.py": script, "model.py": model})
    assert python(folder, "script.py") == ["3", "3"]


def test_choices_may_be_any_objects(cluster):
    choices = [lambda v: v * v + 1, lambda v: abs(v - 1)]
    bounds = {"shape": islands.Choice(choices), "v": (-2, 2)}
    result = islands.minimize(
        lambda p: p["shape"](p["v"]), bounds, as_dict=True, n_islands=2, max_evals=2000, cluster=cluster
    )
    assert result.params["shape"] is choices[1]
    assert result.fun < 1e-3
    with pytest.raises(islands.IslandsError, match="takes no pickled code"):
        Unpacked(ship(make_problem("math:fsum", bounds)), allowed=["math"])


def test_workers_draw_different_numbers_but_keep_a_generator_that_only_seeds():
    drawn, fixed = np.random.default_rng(1), np.random.RandomState(1)
    problem = make_problem(lambda x: (drawn.random(), copy.deepcopy(fixed).random()), [(0, 1)])
    shipped, last = ship(problem, reseeding="once drawn from"), []
    for worker in Unpacked(shipped), Unpacked(shipped):
        for _ in range(2):
            with worker.active():
                values = worker.problem.fun(None)
        last.append(values)
    assert last[0][0] != last[1][0]
    assert last[0][1] == last[1][1]


def test_a_pickle_from_another_numpy_is_refused_with_both_versions():
    shipped = ship(make_problem(lambda x: x @ x, [(0, 1)], args=(np.ones(2),)))
    assert shipped["versions"]["numpy"] == np.__version__
    shipped |= {"versions": {"numpy": "9.1.0"}, "pickled": b"cnumpy._future\narray\n."}
    with pytest.raises(islands.IslandsError, match=f"numpy {np.__version__} where the caller has 9.1.0"):
        Unpacked(shipped)


@pytest.mark.parametrize("form", ["named", "pickled"])
def test_a_stored_job_may_name_a_module_that_has_moved(form):
    """As the first release wrote it."""
    keywords = {"command": [sys.executable, "-c", "print(7)"], "folder": ".", "names": [], "integers": []}
    space = {"lower": np.zeros(1), "upper": np.ones(1), "integer": np.zeros(1, bool), "guesses": np.empty((0, 1))}
    shipped = {"format": 1, "space": space | {"names": None}, "vectorized": False, "skip_infeasible": False}
    shipped |= {"limits": [], "sources": {}, "python": PYTHON}
    if form == "named":
        shipped["named"] = plain.dumps([[("islands.problem.program:Program", keywords)], ()])
    else:
        attributes = {"_command": keywords["command"], "_folder": ".", "_names": [], "_integers": set()}
        reduced = pickle.dumps(([_AsReleased(attributes | {"_has_placeholders": False, "name": "p"})], ()), protocol=2)
        shipped["pickled"] = reduced.replace(b"islands.evaluation.simulator.program", b"islands.problem.program")
    assert Unpacked(shipped).problem.fun(np.zeros(1)) == 7


class _AsReleased:
    """It pickles as a `Program` with these attributes did."""

    def __init__(self, attributes):
        self.attributes = attributes

    def __reduce__(self):
        return copyreg._reconstructor, (Program, object, None), self.attributes
