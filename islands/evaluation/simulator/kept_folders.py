"""Telling when the disk under a program's run is at fault, and not the point that it was given.

The folders of simulator runs that are worth keeping: the first failures, and the best run.
"""

import contextlib
import errno
import json
import os
import re
import shutil
import socket
import sys
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO

from islands.support.errors import MachineFault, warn

_PROBE_BYTES = 64 << 10
# A run that took this much, and over half of its disk, ran away. It would fill any other machine's too.
_RUNAWAY_BYTES = 1 << 30
_DISK_FAULTS = (errno.ENOSPC, errno.EDQUOT, errno.EROFS, errno.EIO)
_NO_ROOM = re.compile(r"No space left on device|Dis[ck] quota exceeded|not enough space on the disk")
# These come from the names of the job's files, and would on any machine.
_BAD_NAMES = (errno.ENAMETOOLONG, errno.EEXIST, errno.ENOTDIR, errno.EISDIR, errno.EINVAL)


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
    """Why the disk takes no more bytes, if it does not."""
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


FOLDER = "islands-runs"
MOST_FAILURES = 20
_BEST = ("best", "best-[0-9]", "best-[0-9][0-9]")


class Kept:
    """One job's kept folders on this machine. Workers that share a disk share them. A full disk fails no job."""

    def __init__(self, home: str, name: str) -> None:
        self._home, self._name = home, name
        # The best that this process has offered or found there, which saves looking again.
        self._best: list[float] | None = None
        self._has_warned = False

    @property
    def path(self) -> Path:
        """In `home`; on a worker that lacks it, in the working folder; or failing that, with the temporary files."""
        parents = (self._home, os.getcwd())
        parent = next((each for each in parents if os.path.isdir(each) and os.access(each, os.W_OK)), None)
        return Path(parent or tempfile.gettempdir(), FOLDER, os.path.basename(self._name))

    def failure(self, folder: Path) -> Path:
        """Move a run's folder here. Raises OSError if there is no room for one more."""
        self.path.mkdir(parents=True, exist_ok=True)
        for number in range(1, MOST_FAILURES + 1):
            with contextlib.suppress(FileExistsError):
                (target := self.path / f"failed-{number}").mkdir()
                for child in folder.iterdir():
                    shutil.move(child, target / child.name)
                return target
        raise OSError(f"only the first {MOST_FAILURES} failures are")

    def offer(self, folders: Sequence[Path], score: list[float]) -> None:
        """Move one evaluation's folders here, if no kept one has a lower score. `best` never holds a beaten run."""
        if self._best is not None and score >= self._best:
            return
        self._best, record = score, self.path / ".best-score"
        try:
            with self._locked():
                with contextlib.suppress(FileNotFoundError, ValueError):
                    if (stored := json.loads(record.read_bytes())) <= score:
                        self._best = stored
                        return
                try:
                    self._replace_best(folders)
                finally:  # Even so, no worse run may take the place.
                    record.write_text(json.dumps(score))
        except OSError as error:
            self._remove(*_BEST, ".arriving*")
            if not self._has_warned:
                self._has_warned = True
                warn(f"the best run's folder could not be kept in {self.path}: {error.strerror or error}")

    def _replace_best(self, folders: Sequence[Path]) -> None:
        self._remove(".arriving*")
        arrivals = [self.path / f".arriving-{k}" for k in range(len(folders))]
        for folder, arriving in zip(folders, arrivals, strict=True):
            try:
                shutil.move(folder, arriving)
            except OSError:  # There may be room without the old one.
                self._remove(*_BEST, arriving.name)
                shutil.move(folder, arriving)
            shutil.copymode(self.path, arriving)
        self._remove(*_BEST)
        for k, arriving in enumerate(arrivals):
            arriving.rename(self.path / (f"best-{k + 1}" if k else "best"))

    def _remove(self, *patterns: str) -> None:
        for pattern in patterns:
            for folder in list(self.path.glob(pattern)):
                shutil.rmtree(folder, ignore_errors=True)

    @contextlib.contextmanager
    def _locked(self) -> Iterator[None]:
        self.path.mkdir(parents=True, exist_ok=True)
        with open(self.path / ".lock", "a") as lock:
            with contextlib.suppress(OSError):  # Some network file systems have no locks.
                if sys.platform == "win32":
                    import msvcrt

                    msvcrt.locking(lock.fileno(), msvcrt.LK_LOCK, 1)
                else:
                    import fcntl

                    fcntl.flock(lock, fcntl.LOCK_EX)
            yield
