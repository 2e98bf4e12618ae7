"""A disk without room is the machine's fault, and never a failure of the point."""

import contextlib
import errno
import os
import resource
import shutil
import tempfile
from pathlib import Path
from types import SimpleNamespace

import pytest

import islands
from islands.evaluation.simulator import launch
from islands.evaluation.simulator.launch import ProgramError
from islands.evaluation.simulator.program import Program
from islands.support.errors import MachineFault

LIMIT = 4 << 20


@pytest.fixture(autouse=True)
def disk(tmp_path, monkeypatch):
    (folder := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    monkeypatch.chdir(tmp_path)
    return folder


@contextlib.contextmanager
def small_files():
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (LIMIT, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def fill(monkeypatch, code, free):
    def refuse(**_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(tempfile, "TemporaryFile", refuse)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(total=1000, free=free))


def test_inputs_that_cannot_be_written_are_not_skipped_as_a_failure(disk):
    Path("mesh").write_bytes(bytes(LIMIT + 1))
    fun = islands.Simulator(["echo", "{a}"], files="mesh")
    with small_files(), pytest.raises(MachineFault, match=f"{disk}.*File too large"):
        fun({"a": 1})
    assert not list(disk.iterdir()) and not fun.kept.exists()


@pytest.mark.parametrize("fun", [islands.Simulator(["echo", "1"]), Program(["echo"], ".", [], [])], ids=type)
def test_a_missing_temporary_folder_is_named(disk, fun):
    disk.rmdir()
    with pytest.raises(MachineFault, match=f"{disk}: No such file"):
        fun({})


def test_a_program_that_meets_the_file_size_limit_is_not_believed():
    with small_files():
        assert islands.Simulator(["echo", "1"])({}) == 1
        with pytest.raises(MachineFault, match="size limit"):
            islands.Simulator(["sh", "-c", f"head -c {2 * LIMIT} /dev/zero > field; echo 1"])({})


@pytest.mark.parametrize(
    ("script", "code", "free"),
    [("exit 1", errno.EDQUOT, 500), ("true", errno.EDQUOT, 500), ("printf 1.2", errno.ENOSPC, 0)],
    ids=["failed", "no value", "cut short"],
)
def test_a_run_that_ends_on_a_full_disk_is_the_machines_fault(monkeypatch, script, code, free):
    fill(monkeypatch, code, free)
    with pytest.raises(MachineFault, match=os.strerror(code)):
        islands.Simulator(["sh", "-c", script])({})


def test_so_is_one_that_says_so_and_clears_up():
    with pytest.raises(MachineFault, match="No space left"):
        islands.Simulator(["sh", "-c", "echo 'field: No space left on device' >&2; exit 1"])({})


def test_a_run_that_fills_the_disk_by_itself_is_the_points_fault(monkeypatch):
    fill(monkeypatch, errno.ENOSPC, 0)
    monkeypatch.setattr(launch, "_RUNAWAY_BYTES", 100)
    with pytest.raises(ProgramError, match="status 1"):
        islands.Simulator(["sh", "-c", "head -c 900 /dev/zero > field; exit 1"])({})
