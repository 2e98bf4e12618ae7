"""`Simulator`: folders, templates, files, and reading values."""

import codecs
import contextlib
import errno
import os
import shutil
import signal
import subprocess
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import pytest

import islands
from islands.evaluation.simulator import launch
from islands.evaluation.simulator.kept_folders import MOST_FAILURES, Kept
from islands.evaluation.simulator.launch import ProgramError
from islands.evaluation.simulator.simulator import Simulator
from islands.problem.problem import make_problem
from islands.shipping.package import Unpacked, ship

BOUNDS = {"a": (0, 4), "b": (0, 4)}
MODEL = 'BEGIN { a = {{a}}; b = {{b}}; if (a > 3) exit 7; print "err =", (a - 1)^2 + b; print "room =", 1 - b }'


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    (tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "scratch"))
    monkeypatch.chdir(tmp_path)
    Path("model.in").write_text(MODEL)
    yield tmp_path
    assert list((tmp_path / "scratch").iterdir()) == []


def model(read="err =", **keywords):
    return Simulator(["awk", "-f", "model"], templates={"model": "model.in"}, read=read, **keywords)


@pytest.mark.parametrize("maximize", [False, True])
def test_the_best_feasible_runs_folder_and_the_first_failures_are_kept(maximize):
    fun = model()
    keywords = {"on_error": "skip", "algorithm": "de", "max_evals": 120, "seed": 1, "workers": 0}
    result = islands.minimize(
        fun, {"a": (0, 6), "b": (0, 4)}, constraints=model("room ="), maximize=maximize, **keywords
    )
    assert result.params["b"] >= 1
    assert "a = {a!r}; b = {b!r};".format(**result.params) in (fun.kept / "best/model").read_text()
    assert result.failures > MOST_FAILURES == len(list(fun.kept.glob("failed-*/model")))


def test_an_objective_and_a_constraint_that_differ_only_in_what_they_read_share_a_run(folder):
    command = ["sh", "-c", f"echo >> {folder}/runs; echo f={{{{a}}}} g={{b}}"]
    fun, limit = (Simulator(command, read=read) for read in ("f=", "g="))
    result = islands.minimize(fun, BOUNDS, constraints=limit, x0=[1, 2], max_evals=1, workers=0)
    assert (result.fun, result.constraint_violation, Path("runs").read_text()) == (1, 2, "\n")


def test_an_error_gives_a_command_that_fails_in_the_same_way():
    with pytest.raises(islands.ObjectiveError, match="awk -f model exited with status 7") as caught:
        islands.minimize(model(), BOUNDS, x0=[4, 0], max_evals=1, workers=0)
    (line,) = [line for line in caught.value.message.splitlines() if line.startswith("cd ")]
    assert subprocess.run(line, shell=True, cwd="/").returncode == 7


def test_a_list_of_readings_gives_residuals():
    result = islands.minimize(model(["err =", "room ="]), BOUNDS, residuals=True, x0=[3, 3], max_evals=1, workers=0)
    assert result.fun == 7**2 + 2**2


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252", "mac_roman"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"], ids=repr)
def test_a_template_keeps_its_encoding_and_line_ends(folder, encoding, end):
    text = "* Größe Å\nR {{{R}}} {{ R:.1e }} {{n}} {{kind}} {{1, 2}} {{'{{'}}R}}\nlast"
    Path("deck.in").write_bytes(text.replace("\n", end).encode(encoding))
    fun = Simulator(["sh", "-c", f"cp deck {folder}/seen; echo 1"], templates=["deck.in"])
    assert fun({"R": 0.1 + 0.2, "n": 3, "kind": "npn"}) == 1
    filled = "* Größe Å\nR {0.30000000000000004} 3.0e-01 3 npn {{1, 2}} {{R}}\nlast"
    assert Path("seen").read_bytes() == filled.replace("\n", end).encode(encoding)


def test_files_and_the_program_travel_without_a_pickle(folder):
    Path("data/empty").mkdir(parents=True)
    Path("data/three").write_bytes(codecs.BOM_UTF16_LE + "x = 3".encode("utf-16-le"))
    Path("data/loop").symlink_to(folder / "data")
    Path("run").write_text("#!/bin/sh\ntest -d data/empty && cp data/three out\n")
    Path("run").chmod(0o755)
    fun = Simulator(["./run", "{a}", "{b}"], files=["data"], read={"file": "out", "after": "x ="})
    shipped = ship(make_problem(fun, BOUNDS))
    for name in "run", "data/three":
        Path(name).unlink()
    assert "pickled" not in shipped
    assert Unpacked(shipped).problem.fun({"a": 0, "b": 0}) == 3
    with pytest.raises(islands.IslandsError, match="runs no external program"):
        Unpacked(shipped, ["islands"])


def test_an_old_result_among_the_files_is_not_read():
    Path("out").write_text("1")
    with pytest.raises(ProgramError, match="did not write out"):
        Simulator(["true"], files="out", read={"file": "out"})({})


def test_a_script_that_was_left_out_of_files_is_pointed_out():
    with pytest.raises(ProgramError, match=r"model\.in is not in the run's folder: add it to files"):
        Simulator(["awk", "-f", "model.in"])({})


def test_a_checkpoint_resumes_and_notices_an_edited_template():
    def run(max_evals):
        return islands.minimize(model(), {"a": (0, 3), "b": (0, 4)}, max_evals=max_evals, checkpoint="saved", workers=0)

    run(4)
    assert run(6).nfev == 6
    Path("model.in").write_text(MODEL.replace("^2", "^2 + 1"))
    with pytest.raises(ValueError, match="checkpoint"):
        run(8)


@pytest.mark.parametrize(
    ("template", "keywords", "said"),
    [
        ("{{a}}\r\n{{b}} {{bb}}", {}, "the template for model, line 2: {{bb}} names no variable; did you mean 'b'?"),
        ("{{a}} {b}", {}, "the variable 'b' is in no template"),
        ("{{a}} {{b}} {{b} ", {}, "{{b} lacks its second closing brace"),
        ("{{a:d}} {{b}}", {}, "a cannot have the format 'd'"),
        (MODEL, {"files": ["../x"]}, "outside the run's folder"),
        (MODEL, {"files": {"/x": "model.in"}}, "not a path inside the run's folder"),
        (MODEL, {"files": ["modle.in"]}, "cannot read modle.in: No such file or directory; did you mean 'model.in'?"),
        (MODEL, {"read": {"file": "a/../../x"}}, "not a path inside the run's folder"),
        (MODEL, {"read": {"aftr": "x"}}, "did you mean 'after'?"),
        (MODEL, {"read": ["err =", "room ="]}, "read lists 2 values, but objectives=1"),
    ],
)
def test_a_mistake_is_refused_before_anything_runs(template, keywords, said):
    Path("model.in").write_bytes(template.encode())
    with pytest.raises(ValueError) as caught:
        make_problem(model(**keywords), BOUNDS)
    assert said in str(caught.value)


def appending(script, old, read):
    Path("case").mkdir()
    Path("case/log").write_text(old)
    return Simulator(["sh", "-c", script], files="case", read=read)({})


@pytest.mark.parametrize(
    ("script", "old", "read"),
    [
        ("echo stopped >> case/log", "err = 1\n", {"after": "err =", "file": "case/log"}),
        ("echo stopped >> case/log", "err = 1", {"after": "err =", "file": "case/log"}),
        ("echo >> case/log", "1\n", {"file": "case/log"}),
        ("cp -r case work; echo stopped >> work/log", "err = 1\n", {"after": "err =", "file": "work/log"}),
    ],
)
def test_a_value_that_came_along_in_a_log_is_not_this_runs(script, old, read):
    with pytest.raises(ProgramError, match="which came with the files"):
        appending(script, old, read)


@pytest.mark.parametrize(
    ("script", "old"),
    [("echo 12 >> case/log", "1\n"), ("echo 12 > case/log", "1"), ("echo 12 > case/log", "12\n")],
    ids=["appended", "longer", "the same"],
)
def test_a_value_that_the_run_wrote_in_a_copied_log_is_read(script, old):
    assert appending(script, old, {"file": "case/log"}) == 12


@pytest.mark.parametrize(
    ("spec", "variable", "said"),
    [
        ("8.3f", (0, 1e5), "takes 10 columns"),
        ("8.3f", (-1000, 0), "takes 9 columns"),
        ("8", (0, 1), "takes 1[89] columns"),
        (".3f", islands.Log(1e-6, 1), "1e-06 is written as 0.000"),
        (".2e", (1000, 1001), "both written as 1.00e.03"),
        (".0e", islands.Choice([4.7e-9, 5.1e-9]), "both written as 5e-09"),
        (".2s", islands.Choice(["steel", "stone"]), "both written as st"),
    ],
)
def test_a_format_that_cannot_hold_its_variable_is_warned_of(spec, variable, said):
    Path("model.in").write_text(f"{{{{a:{spec}}}}}")
    with pytest.warns(UserWarning, match=f"the template for model: the format '{spec}' cannot hold a: .*{said}"):
        make_problem(model(), {"a": variable})


@pytest.mark.filterwarnings("error")
def test_a_format_with_room_is_not():
    Path("model.in").write_text("{{a:8.3f}}{{b:10.3e}}{{c:04d}}")
    bounds = {"a": (-999, 9999), "b": islands.Log(1e-30, 1), "c": (0, 9999)}
    assert make_problem(model(), bounds, integrality=["c"]).space.count == 3


def test_best_never_holds_a_run_that_was_beaten(folder, monkeypatch):
    def offer(kept, value):
        (run := folder / f"run-{value}").mkdir()
        kept.offer([run], [0.0, value])

    def no_room(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    kept = Kept(str(folder), "job")
    offer(kept, 3.0)
    with monkeypatch.context() as patch, pytest.warns(UserWarning, match="could not be kept .* No space left"):
        patch.setattr(shutil, "move", no_room)
        offer(kept, 1.0)
    offer(Kept(str(folder), "job"), 2.0)
    assert not (kept.path / "best").exists()
    offer(kept, 0.0)
    assert (kept.path / "best").is_dir()


def reap(*_):
    with contextlib.suppress(ChildProcessError):
        while os.waitpid(-1, os.WNOHANG)[0]:
            pass


@pytest.mark.parametrize("handler", [signal.SIG_IGN, reap], ids=["ignored", "reaped"])
def test_the_exit_status_is_known_whatever_the_caller_does_with_sigchld(handler):
    before = signal.signal(signal.SIGCHLD, handler)
    try:
        with ThreadPoolExecutor(1) as pool:
            assert pool.submit(Simulator(["echo", "2"]), {}).result() == 2
            with pytest.raises(ProgramError, match="status 3"):
                pool.submit(Simulator(["sh", "-c", "echo 2; exit 3"]), {}).result()
    finally:
        signal.signal(signal.SIGCHLD, before)


@pytest.mark.parametrize(
    ("script", "command", "said"),
    [
        (b"#!/bin/sh\r\necho 1\r\n", ["./go"], "CRLF"),
        (b"#!/usr/bin/env sh\r\necho 1\r\n", ["./go"], "CRLF"),
        (b"if true\r\nthen echo 1\r\nfi\r\n", ["sh", "go"], "CRLF"),
        (b"#!/absent/python\n", ["./go"], "its interpreter '/absent/python' is not on this machine"),
        (codecs.BOM_UTF8 + b"#!/bin/sh\n", ["./go"], "does not begin with #!"),
    ],
)
def test_a_script_that_cannot_run_is_told_why(script, command, said):
    Path("go").write_bytes(script)
    Path("go").chmod(0o755)
    with pytest.raises(ProgramError, match=said):
        Simulator(command, files="go")({})


@pytest.mark.parametrize("goal", [{"residuals": True}, {"objectives": 2}])
def test_a_column_of_values_is_told_to_be_a_row(goal):
    fun = Simulator(["printf", r"%s\n", "{a}", "{b}"])
    with pytest.raises(islands.ObjectiveError, match="on the last line, with spaces between, and not as a column"):
        islands.minimize(fun, BOUNDS, max_evals=50, on_error="skip", workers=0, **goal)


def test_on_windows_a_command_keeps_its_backslashes(monkeypatch):
    monkeypatch.setattr(launch, "sys", SimpleNamespace(platform="win32"))
    command = r"""C:\O'Neil\sim.exe "\\host\my data\\" --out="a b" '{ print $1 }' "" """
    assert launch.split(command) == [r"C:\O'Neil\sim.exe", "\\\\host\\my data\\\\", "--out=a b", "{ print $1 }", ""]
    with pytest.raises(ValueError, match="command must be a list of words"):
        Simulator('sim "open')
