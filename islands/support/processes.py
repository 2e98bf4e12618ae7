"""Starting our own child processes, and making sure that none outlives its parent. Internal.

Children run a module of ours, never the user's script, so scripts need no main guard.
"""

import contextlib
import math
import os
import select
import signal
import subprocess
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import islands_broker

# The child finds these very copies of our two packages, wherever it is run from.
_ROOTS = [os.path.dirname(os.path.abspath(package.__path__[0])) for package in (sys.modules["islands"], islands_broker)]
_BOOT = (
    "import sys; sys.path[:0] = [root for root in (sys.argv.pop(1), sys.argv.pop(1)) if root not in sys.path];"
    "import importlib; importlib.import_module(sys.argv.pop(1)).main(*sys.argv[1:])"
)
_PR_SET_PDEATHSIG = 1
# On Windows whoever ends a process chooses its status: 1 from Task Manager and taskkill, -1 from PowerShell, and the
# signal's number from Python.
_KILLED = (1, 2**32 - 1, 9, 15) if sys.platform == "win32" else (-signal.SIGTERM, -signal.SIGKILL)
# Statuses from here on are Windows' own, for a process that crashed.
_FIRST_EXCEPTION = 0xC0000000
_EXCEPTIONS = {0xC0000005: "an access violation", 0xC00000FD: "a stack overflow", 0xC0000409: "an abort"}


def spawn(module: str, arguments: Sequence[str] = (), **options: Any) -> "subprocess.Popen[bytes]":
    """Run `module.main(*arguments)` in a process group of its own, out of reach of the terminal's Ctrl-C.

    Its standard input is a pipe that closes when we end.
    """
    python = sys.executable
    if sys.platform == "win32":
        options["creationflags"] = subprocess.CREATE_NEW_PROCESS_GROUP
        # A virtual environment's python.exe only launches the real one, which would then be no child of ours.
        if (real := getattr(sys, "_base_executable", python)) != python:
            python, options["env"] = real, {**options.get("env", os.environ), "__PYVENV_LAUNCHER__": python}
    else:
        options.setdefault("process_group", 0)
    # -P keeps a user's random.py in the working folder from shadowing a real module.
    command = [python, "-P", "-c", _BOOT, *_ROOTS, module, *arguments]
    return subprocess.Popen(command, stdin=subprocess.PIPE, **options)


class Forked:
    """A copy of this process that runs `function` in a process group of its own. It has what we use of `Popen`."""

    stdin = stdout = None

    def __init__(self, function: Callable[[], None]) -> None:
        self.returncode: int | None = None
        sys.stdout.flush()
        self.pid = os.fork()
        with contextlib.suppress(OSError):  # On both sides, so that it holds whichever runs first.
            os.setpgid(self.pid, self.pid)
        if not self.pid:
            try:
                signal.signal(signal.SIGINT, signal.default_int_handler)
                signal.signal(signal.SIGTERM, signal.SIG_DFL)
                os.close(take_input())
                function()
            except BaseException:
                traceback.print_exc()
            finally:
                os._exit(1)

    def poll(self) -> int | None:
        if self.returncode is None:
            pid, status = os.waitpid(self.pid, os.WNOHANG)
            self.returncode = os.waitstatus_to_exitcode(status) if pid else None
        return self.returncode

    def wait(self, timeout: float = math.inf) -> int:
        deadline = time.monotonic() + timeout
        while (code := self.poll()) is None:
            if time.monotonic() > deadline:
                raise subprocess.TimeoutExpired("a forked process", timeout)
            time.sleep(0.002)
        return code

    def terminate(self) -> None:
        if self.poll() is None:
            os.kill(self.pid, signal.SIGTERM)

    def kill(self) -> None:
        if self.poll() is None:
            os.kill(self.pid, signal.SIGKILL)


def ask_to_stop(process: "subprocess.Popen[bytes] | Forked") -> None:
    """Send SIGTERM. On Windows that is a hard kill, so there a byte on its input has the child raise the signal."""
    if sys.platform != "win32" or process.stdin is None:
        process.terminate()
        return
    with contextlib.suppress(OSError, ValueError):
        process.stdin.write(b".")
        process.stdin.flush()


def is_paused(process: "subprocess.Popen[bytes] | Forked") -> bool:
    """Say whether SIGSTOP or the like has suspended a child."""
    if sys.platform == "win32":
        return False
    with contextlib.suppress(OSError):
        if hasattr(os, "waitid"):
            return os.waitid(os.P_PID, process.pid, os.WSTOPPED | os.WNOHANG | os.WNOWAIT) is not None
        # macOS before Python 3.13.
        listing = subprocess.run(["ps", "-o", "stat=", "-p", str(process.pid)], capture_output=True, check=False)
        return listing.stdout.strip().startswith(b"T")
    return False


def kill(process: "subprocess.Popen[bytes] | Forked") -> None:
    """End a child at once, with any programs that it started."""
    if sys.platform != "win32":
        with contextlib.suppress(OSError):
            os.killpg(process.pid, signal.SIGKILL)
    process.kill()
    process.wait()
    for pipe in process.stdin, process.stdout:
        if pipe is not None:
            with contextlib.suppress(OSError):
                pipe.close()


def when_parent_ends(action: Callable[[], None], watch_input: bool = True) -> None:
    """Call `action` in a thread once the parent has ended or, with `watch_input`, has closed our input.

    Neither sign is enough: a fork of the parent keeps the pipe open, and the parent may be gone before we look.
    """
    parent = os.getppid()

    def at_end_of_input(descriptor: int) -> None:
        with contextlib.suppress(OSError):  # On Windows a dead pipe gives EINVAL.
            while os.read(descriptor, 1):
                signal.raise_signal(signal.SIGTERM)
        action()

    def when_orphaned() -> None:
        _wait_for_end(parent)
        action()

    threading.Thread(target=when_orphaned, daemon=True).start()
    if watch_input:
        threading.Thread(target=at_end_of_input, args=(take_input(),), daemon=True).start()


def _wait_for_end(parent: int) -> None:
    if sys.platform == "win32":  # There an orphan keeps its parent's id.
        import _winapi

        with contextlib.suppress(OSError):
            _winapi.WaitForSingleObject(_winapi.OpenProcess(_winapi.SYNCHRONIZE, False, parent), _winapi.INFINITE)
            return
    while os.getppid() == parent:
        time.sleep(0.2)


def watch_parent() -> Callable[[], bool]:
    """Return a test of whether the parent has ended. Except on Windows it uses no thread, which a fork would lose."""
    if sys.platform == "win32":
        ended = threading.Event()
        when_parent_ends(ended.set)
        return ended.is_set
    parent, descriptor = os.getppid(), take_input()
    return lambda: os.getppid() != parent or bool(select.select([descriptor], [], [], 0)[0])


def take_input() -> int:
    """Move standard input to a private descriptor, so that user code reads nothing from it."""
    descriptor = os.dup(0)
    with open(os.devnull, "rb") as nothing:
        os.dup2(nothing.fileno(), 0)
    return descriptor


def die_with_parent(watch_input: bool = True) -> None:
    """End this process and its group when the parent ends. On Linux that works while user code holds the GIL."""
    keep_exit_statuses()
    when_parent_ends(_end_group, watch_input)
    if sys.platform == "linux":
        import ctypes

        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)


def sweep_group_at_exit() -> None:
    """Have the programs that we start killed when we end, however we end. Nothing of ours can run after SIGKILL."""
    if sys.platform == "win32":
        _join_windows_job()
    elif os.getpgrp() == os.getpid():
        ends_with_us, _ = os.pipe()
        with contextlib.suppress(OSError):
            arguments = ["sh", "-c", "read line; kill -s KILL 0"]
            os.posix_spawn("/bin/sh", arguments, {}, file_actions=[(os.POSIX_SPAWN_DUP2, ends_with_us, 0)])
        os.close(ends_with_us)


def _join_windows_job() -> None:
    """Join a new job object. Our children inherit it, and Windows kills all in it when our handle closes."""
    if sys.platform == "win32":
        import ctypes

        extended_limits, kill_on_close = 9, 0x2000
        kernel = ctypes.WinDLL("kernel32")
        kernel.CreateJobObjectW.restype = ctypes.c_void_p
        job = ctypes.c_void_p(kernel.CreateJobObjectW(None, None))
        # JOBOBJECT_EXTENDED_LIMIT_INFORMATION, in whose fifth word the flags are.
        limits = (ctypes.c_uint32 * (36 if sys.maxsize > 2**32 else 28))(0, 0, 0, 0, kill_on_close)
        kernel.SetInformationJobObject(job, extended_limits, limits, ctypes.sizeof(limits))
        kernel.AssignProcessToJobObject(job, ctypes.c_void_p(-1))


def _end_group() -> None:
    if sys.platform != "win32" and os.getpgrp() == os.getpid():
        os.killpg(0, signal.SIGKILL)
    os._exit(1)


def keep_exit_statuses() -> None:
    """Stop ignoring SIGCHLD, as a daemon's children do: meanwhile the system discards how each child ended."""
    if sys.platform != "win32" and loses_exit_statuses():
        signal.signal(signal.SIGCHLD, signal.SIG_DFL)


def loses_exit_statuses() -> bool:
    """Whether `subprocess` says 0 of every child, however it ended."""
    return sys.platform != "win32" and signal.getsignal(signal.SIGCHLD) == signal.SIG_IGN


def was_killed(code: int) -> bool:
    """Whether this is the status of a process that somebody else has ended."""
    return code in _KILLED


def chose_to_exit(code: int) -> bool:
    """Whether this is the status of a process that was neither killed nor crashed."""
    return 0 <= code < _FIRST_EXCEPTION and not was_killed(code)


def describe_exit(code: int) -> str:
    if code == 0 and loses_exit_statuses():
        return "ended with a status that is lost, as SIGCHLD is ignored"
    if code >= _FIRST_EXCEPTION and not was_killed(code):
        return f"was ended by {_EXCEPTIONS.get(code, 'an exception')} (0x{code:08X})"
    if code >= 0:
        return f"exited with status {code}"
    with contextlib.suppress(ValueError):
        return f"was ended by {signal.Signals(-code).name}"
    return f"was ended by signal {-code}"


def usable_cores(root: Path = Path("/")) -> int:
    """Count the cores that we may run on, up to as many as a container's CPU quota can keep busy."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(1, math.ceil(min([cores, *_cpu_quotas(root)])))


def _cpu_quotas(root: Path) -> Iterator[float]:
    """Yield the quotas, in cores, of our control groups and all above them, in either version of cgroups."""
    try:
        lines = os.fsdecode((root / "proc/self/cgroup").read_bytes()).splitlines()
    except OSError:
        return
    for line in lines:
        controllers, _, path = line.partition(":")[2].partition(":")
        if controllers and "cpu" not in controllers.split(","):
            continue
        names = ["cpu.cfs_quota_us", "cpu.cfs_period_us"] if controllers else ["cpu.max"]
        group = Path(path.lstrip("/"))
        for level in group, *group.parents:
            folder = root / "sys/fs/cgroup" / controllers / level
            with contextlib.suppress(OSError, ValueError):  # With no quota, it reads "max" or -1.
                quota, period = map(int, " ".join((folder / name).read_text() for name in names).split())
                if quota > 0 and period > 0:
                    yield quota / period
