"""The folders of simulator runs that are worth keeping: the first failures, and the best run."""

import contextlib
import json
import os
import shutil
import sys
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

from islands.support.errors import warn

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
        """The job's folder: in `home`, or if a worker lacks that, in the working folder or else the temporary one."""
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
