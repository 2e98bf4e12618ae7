"""Keeps a second process out of a store.

SQLite's own lock is not enough: POSIX drops it when the process closes any descriptor of the file, as
a callback does that copies the folder. An flock belongs to the one descriptor that took it.
"""

import contextlib
import errno
import os
import sys
import weakref
from pathlib import Path

if sys.platform != "win32":
    import fcntl

_UNSUPPORTED = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP)
_taken: "weakref.WeakSet[Lock]" = weakref.WeakSet()


class InUseError(Exception):
    pass


class Lock:
    """A lock that is held until it is released or the process ends in any way. On Windows SQLite's own lock serves."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._descriptor: int | None = None
        self.is_supported = True  # by the file system
        while sys.platform != "win32" and self.is_supported and self._descriptor is None:
            self._try()
        _taken.add(self)

    def _try(self) -> None:
        descriptor = os.open(self._path, os.O_CREAT | os.O_RDWR, 0o600)
        try:
            # First the kind that SQLite takes: some file systems have only one kind.
            fcntl.lockf(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            fcntl.lockf(descriptor, fcntl.LOCK_UN)
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            # The last holder may have removed the file since we opened it.
            with contextlib.suppress(FileNotFoundError):
                if os.path.samestat(os.fstat(descriptor), os.stat(self._path)):
                    self._descriptor = descriptor
        except OSError as error:
            if error.errno in (errno.EAGAIN, errno.EACCES):
                raise InUseError from None
            if error.errno not in _UNSUPPORTED:
                raise
            self.is_supported = False
            self._path.unlink(missing_ok=True)
        finally:
            if self._descriptor is None:
                os.close(descriptor)

    def release(self) -> None:
        if self._descriptor is not None:
            with contextlib.suppress(OSError):
                self._path.unlink()
        self.forget()

    def forget(self) -> None:
        if self._descriptor is not None:
            os.close(self._descriptor)
            self._descriptor = None

    __del__ = forget


def _forget_all() -> None:
    """A forked child must not keep its parent's locks alive."""
    for lock in list(_taken):
        lock.forget()


if sys.platform != "win32":
    os.register_at_fork(after_in_child=_forget_all)
