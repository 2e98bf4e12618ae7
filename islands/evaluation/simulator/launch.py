"""Running an external program once, so that it neither fills the disk nor outlives us.

A run that fails for lack of room is a fault of the machine, and is not held against the point that it was given.
"""

import contextlib
import errno
import os
import re
import shlex
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import IO

from islands.support.errors import IslandsError, MachineFault
from islands.support.processes import describe_exit

MOST_OUTPUT_BYTES = 128 << 20
_ERROR_BYTES = 2000
_WATCH_SECONDS = 0.05
# Its input ends when we do, however we end. It then clears up, and kills its process group.
_KEEPER = 'read line; [ -z "$1" ] || rm -rf -- "$1"; kill -s KILL 0'
# It writes the exit status of the command "$@" to the file $0.
_REPORTER = '(exec "$@"); echo $? > "$0"'
_SHELLS = ("sh", "bash", "dash", "ksh", "zsh", "csh", "tcsh")
_WINDOWS_WORD = re.compile(r"""'([^']*)'(?!\S)|((?:"[^"]*"|[^\s"])+)""")

_PROBE_BYTES = 64 << 10
# A run that took this much, and over half of its disk, ran away. It would fill any other machine's too.
_RUNAWAY_BYTES = 1 << 30
_DISK_FAULTS = (errno.ENOSPC, errno.EDQUOT, errno.EROFS, errno.EIO)
_NO_ROOM = re.compile(r"No space left on device|Dis[ck] quota exceeded|not enough space on the disk")
# These come from the names of the job's files, and would on any machine.
_BAD_NAMES = (errno.ENAMETOOLONG, errno.EEXIST, errno.ENOTDIR, errno.EISDIR, errno.EINVAL)


class ProgramError(IslandsError):
    """A program did not start, failed, or gave no value."""


def run(
    arguments: Sequence[str], folder: str, given: bytes, output: IO[bytes], log: IO[bytes], is_scratch: bool = False
) -> str | None:
    """Run a program, and return what went wrong as the rest of a sentence about it, or None.

    A scratch folder is removed if we are killed meanwhile. The streams are files, not pipes: a long log takes no
    memory, and a child left in the background cannot hold us up.
    """

    def is_too_long() -> bool:
        return os.fstat(output.fileno()).st_size + os.fstat(log.fileno()).st_size > MOST_OUTPUT_BYTES

    with _process_group(folder if is_scratch else "") as group, _status_file() as report:
        command = arguments if report is None else ["/bin/sh", "-c", _REPORTER, report.name, *arguments]
        try:
            process = subprocess.Popen(
                command, stdin=subprocess.PIPE, stdout=output, stderr=log, cwd=folder, process_group=group
            )
        except (OSError, ValueError) as error:
            reason = _script_fault(arguments, folder, has_started=False) or getattr(error, "strerror", str(error))
            raise ProgramError(f"cannot start {arguments[0]}: {reason}") from None
        try:
            with _watched(is_too_long, process.kill):
                process.communicate(given)
        finally:
            process.kill()
            process.wait()
        status = process.returncode if report is None else int(report.read() or -signal.SIGKILL)
    if is_too_long():
        return f"printed more than the limit of {MOST_OUTPUT_BYTES >> 20} MiB; have it print less, or log to a file"
    check_room(folder if is_scratch else None, [output, log], tail(log) if status else None)
    if not status:
        return None
    reason = _script_fault(arguments, folder, has_started=True)
    return describe_exit(status) + (f" ({reason})" if reason else "")


def split(command: str) -> list[str]:
    """Return a command's words, or raise ValueError. On Windows a backslash is part of a path, and no escape."""
    if sys.platform != "win32":
        return shlex.split(command)
    if _WINDOWS_WORD.sub("", command).strip():
        raise ValueError("no closing quotation")
    return [quoted or word.replace('"', "") for quoted, word in _WINDOWS_WORD.findall(command)]


def to_paste(folder: str, arguments: Sequence[str], given: str | None = None) -> str:
    """Return a line for this system's shell that runs the program again, with `given` as its input."""
    if sys.platform == "win32":
        pipe = "" if given is None else f"echo {given} | "
        return f'pushd "{folder}" && {pipe}{subprocess.list2cmdline(arguments)}'
    pipe = "" if given is None else f"echo {shlex.quote(given)} | "
    return f"cd {shlex.quote(folder)} && {pipe}{shlex.join(arguments)}"


def tail(file: IO[bytes], size: int = _ERROR_BYTES) -> str:
    file.seek(max(0, file.seek(0, os.SEEK_END) - size))
    return file.read(size).decode("utf-8-sig", "replace").strip()


def _script_fault(arguments: Sequence[str], folder: str, has_started: bool) -> str | None:
    """Say what is wrong with a script, in the cases where the system only claims that the file is missing."""
    is_given_to_shell = os.path.basename(arguments[0]) in _SHELLS and len(arguments) > 1
    path = os.path.join(folder, arguments[1]) if is_given_to_shell else shutil.which(arguments[0])
    if sys.platform == "win32" or path is None or not os.path.isfile(path):
        return None
    try:
        with open(path, "rb") as file:
            line = file.readline(256)
    except OSError:
        return None
    name = os.path.basename(path)
    if line.endswith(b"\r\n") and (is_given_to_shell or line.startswith(b"#!")):
        return f"{name} has Windows line ends (CRLF); save it with LF, or run dos2unix on it"
    if has_started or is_given_to_shell or b"\0" in line:
        return None
    if not line.startswith(b"#!"):
        return f"{name} does not begin with #! and its interpreter; add that line, with no byte-order mark before it"
    interpreter = os.fsdecode([*line[2:].split(), b""][0])
    return None if os.path.exists(interpreter) else f"its interpreter {interpreter!r} is not on this machine"


@contextlib.contextmanager
def _status_file() -> Iterator[IO[bytes] | None]:
    """Yield a file in which a shell is to report the exit status, or None if we can get the status ourselves.

    A process that ignores SIGCHLD, or reaps its children in a handler, is told that each exited with 0.
    """
    if sys.platform == "win32" or signal.getsignal(signal.SIGCHLD) == signal.SIG_DFL:
        yield None
        return
    with contextlib.ExitStack() as stack:
        with preparing():
            report = stack.enter_context(tempfile.NamedTemporaryFile(prefix="islands-status-"))
        yield report


@contextlib.contextmanager
def _process_group(to_remove: str) -> Iterator[int | None]:
    """Yield a group to start a program in. All in it are killed when the block ends or this process dies."""
    if sys.platform == "win32" or not os.path.exists("/bin/sh"):
        yield None
        return
    nothing = subprocess.DEVNULL
    command = ["/bin/sh", "-c", _KEEPER, "sh", to_remove]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=nothing, stderr=nothing, process_group=0) as keeper:
        try:
            yield keeper.pid
        finally:
            with contextlib.suppress(OSError):
                os.killpg(keeper.pid, signal.SIGKILL)


@contextlib.contextmanager
def _watched(holds: Callable[[], bool], action: Callable[[], None]) -> Iterator[None]:
    ended = threading.Event()

    def watch() -> None:
        while not ended.wait(_WATCH_SECONDS):
            if holds():
                action()

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    try:
        yield
    finally:
        ended.set()
        watcher.join()


# ---- Faults of the disk


@contextlib.contextmanager
def preparing(folder: str | os.PathLike[str] | None = None) -> Iterator[None]:
    """A failure to write in `folder`, by default that of the temporary files, becomes a `MachineFault`."""
    try:
        yield
    except OSError as error:
        if folder is not None and error.errno in _BAD_NAMES:
            raise
        raise _fault(folder or tempfile.tempdir or "its temporary folder", error.strerror or str(error)) from None


def check_room(folder: str | None, streams: list[IO[bytes]], complaint: str | None) -> None:
    """After a run, raise `MachineFault` if it lacked room. Even one that exited with 0 may have been cut short.

    `folder` is the run's own, if it has one. `complaint` is the end of a failed run's standard error, else None.
    """
    place = folder or tempfile.gettempdir()

    def sizes() -> list[int]:
        return _sizes(folder) if folder else [os.fstat(stream.fileno()).st_size for stream in streams]

    if (limit := _file_size_limit()) is not None and limit in sizes():
        raise _fault(place, f"a file reached the size limit of {limit:,} bytes (ulimit -f)")
    try:
        disk = shutil.disk_usage(place)
    except OSError:  # The program removed its own folder.
        return
    # Free space does not show a quota, and some file systems always report none. So only a write decides.
    cause = (
        _refusal(place, min(_PROBE_BYTES, limit or _PROBE_BYTES)) if complaint is not None or not disk.free else None
    )
    cause = cause or next(iter(_NO_ROOM.findall(complaint or "")), None)
    if cause and sum(sizes()) < max(_RUNAWAY_BYTES, disk.total // 2):
        raise _fault(place, cause)


def _refusal(folder: str, size: int) -> str | None:
    """Try to write `size` bytes in `folder`, and return why the disk refused them, if it did."""
    try:
        with tempfile.TemporaryFile(dir=folder) as probe:
            probe.write(os.urandom(size))
    except OSError as error:
        return error.strerror if error.errno in _DISK_FAULTS else None
    return None


def _sizes(folder: str) -> list[int]:
    sizes = []
    for parent, _, names in os.walk(folder):
        for name in names:
            with contextlib.suppress(OSError):
                sizes.append(os.lstat(os.path.join(parent, name)).st_size)
    return sizes


def _file_size_limit() -> int | None:
    if sys.platform == "win32":
        return None
    import resource

    limit = resource.getrlimit(resource.RLIMIT_FSIZE)[0]
    return None if limit == resource.RLIM_INFINITY else limit


def _fault(folder: str | os.PathLike[str], cause: str) -> MachineFault:
    where = f"{socket.gethostname()} cannot hold a program's run in {os.fspath(folder)}"
    return MachineFault(f"{where}: {cause}. Make room there, or set TMPDIR to another folder")
