"""Running an external program once, so that it neither fills the disk nor outlives us."""

import contextlib
import os
import signal
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import IO

from islands.evaluation import scratch
from islands.support.processes import describe_exit

MOST_OUTPUT_BYTES = 128 << 20
_ERROR_BYTES = 2000
_WATCH_SECONDS = 0.05
# Its input ends when we do, however we end. It then clears up, and kills its process group.
_KEEPER = 'read line; [ -z "$1" ] || rm -rf -- "$1"; kill -s KILL 0'


class ProgramError(Exception):
    pass


def run(
    arguments: Sequence[str], folder: str, given: bytes, output: IO[bytes], log: IO[bytes], is_scratch: bool = False
) -> str | None:
    """What went wrong, as the rest of a sentence about the program. A scratch folder goes if we are killed meanwhile.

    Files, not pipes: a long log takes no memory, and a child left in the background cannot hold us up.
    """

    def is_too_long() -> bool:
        return os.fstat(output.fileno()).st_size + os.fstat(log.fileno()).st_size > MOST_OUTPUT_BYTES

    with _process_group(folder if is_scratch else "") as group:
        try:
            process = subprocess.Popen(
                arguments, stdin=subprocess.PIPE, stdout=output, stderr=log, cwd=folder, process_group=group
            )
        except (OSError, ValueError) as error:
            raise ProgramError(f"cannot start {arguments[0]}: {getattr(error, 'strerror', error)}") from None
        try:
            with _watched(is_too_long, process.kill):
                process.communicate(given)
        finally:
            process.kill()
            process.wait()
    if is_too_long():
        return f"printed more than the limit of {MOST_OUTPUT_BYTES >> 20} MiB; have it print less, or log to a file"
    scratch.check_room(folder if is_scratch else None, [output, log], tail(log) if process.returncode else None)
    return describe_exit(process.returncode) if process.returncode else None


def tail(file: IO[bytes], size: int = _ERROR_BYTES) -> str:
    file.seek(max(0, file.seek(0, os.SEEK_END) - size))
    return file.read(size).decode("utf-8-sig", "replace").strip()


@contextlib.contextmanager
def _process_group(to_remove: str) -> Iterator[int | None]:
    """A group to start a program in. All in it are killed at the end of the block, or when this process dies."""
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
