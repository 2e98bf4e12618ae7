"""Telling when the disk under a program's run is at fault, and not the point that it was given."""

import contextlib
import errno
import os
import re
import shutil
import socket
import sys
import tempfile
from collections.abc import Iterator
from typing import IO

from islands.support.errors import MachineFault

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
