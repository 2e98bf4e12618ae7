"""Jobs in SQLite. A broker's state folder and a checkpoint folder are both one of these."""

import contextlib
import dataclasses
import io
import logging
import os
import shutil
import sqlite3
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

from islands_broker.protocol import codec
from islands_broker.protocol.messages import Best, Entry, JobSpec, JobView, Progress, Snapshot
from islands_broker.store import schema
from islands_broker.store.lock import InUseError, Lock
from islands_broker.store.schema import FORMAT as FORMAT

log = logging.getLogger("islands.store")

FILE_NAME = "state.sqlite"
_HEADER_BYTES = 100


class StoreError(Exception):
    pass


class Store:
    """Every record is sealed with a checksum, since SQLite does not notice damage inside a blob."""

    def __init__(
        self, folder: Path | None, file_name: str = FILE_NAME, one_file: bool = False, temporary: bool = False
    ) -> None:
        """With no folder, the store is in memory. A store that we may only read is `read_only`, and writes fail.

        With `one_file`, each save is moved from the write-ahead log into the file itself, which waits for the disk.
        A `temporary` store outlasts its process but not a power cut, and never waits for the disk.
        """
        self._location = "memory" if folder is None else str(folder / file_name)
        self._one_file = one_file and folder is not None
        self._temporary, self._synchronous = temporary, ""
        self.read_only = False
        with self._explained(), contextlib.ExitStack() as stack:
            self._db = self._connect(None if folder is None else (folder / file_name).absolute(), stack)
            stack.callback(self._db.close)
            self._open()
            self._resources = stack.pop_all()

    def _connect(self, path: Path | None, stack: contextlib.ExitStack) -> sqlite3.Connection:
        if path is None:
            return sqlite3.connect(":memory:")
        # SQLite would take a file without a header for a new database, and delete its log.
        if path.exists() and (size := path.stat().st_size) < _HEADER_BYTES:
            raise sqlite3.DatabaseError(f"it has been cut to a length of {size}; delete it to start afresh")
        self.read_only = path.exists() and not (os.access(path, os.W_OK) and os.access(path.parent, os.W_OK))
        if self.read_only:
            # Reading may have to replay a log or to migrate, so it is done on a copy.
            copy = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="islands-")), path.name)
            for suffix in "", "-wal":
                if os.path.exists(f"{path}{suffix}"):
                    shutil.copyfile(f"{path}{suffix}", f"{copy}{suffix}")
            return sqlite3.connect(copy)
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        lock = Lock(path.with_name(f"{path.name}.lock"))
        stack.callback(lock.release)
        if not path.exists():
            self._create(path, lock)
        if not lock.is_supported:
            log.warning("the file system of %s has no locks, so nothing keeps a second run or broker out", path.parent)
        return _connection(path, lock)

    def _create(self, path: Path, lock: Lock) -> None:
        """The file gets its name only once it is whole, so that an empty one is known to be damaged."""
        draft = path.with_name(f"{path.name}.new")
        for leftover in draft, Path(f"{path}-wal"), Path(f"{path}-journal"):
            leftover.unlink(missing_ok=True)
        os.close(os.open(draft, os.O_CREAT | os.O_WRONLY, 0o600))
        with contextlib.closing(_connection(draft, lock)) as db:
            db.execute("PRAGMA journal_mode = MEMORY")
            db.execute(f"PRAGMA synchronous = {'OFF' if self._temporary else 'FULL'}")
            schema.migrate(db, 0)
        draft.replace(path)

    def _open(self) -> None:
        db = self._db
        # This also lets the write-ahead log do without shared memory, which network file systems lack.
        db.execute("PRAGMA locking_mode = EXCLUSIVE")
        db.execute("BEGIN EXCLUSIVE")
        identity, version, tables = (
            db.execute(query).fetchone()[0]
            for query in (
                "PRAGMA application_id",
                "PRAGMA user_version",
                "SELECT count(*) FROM sqlite_master",
            )
        )
        db.rollback()
        if tables and identity != schema.APPLICATION_ID:
            raise StoreError(f"{self._location} is not an islands store; it was left as it is")
        if version > FORMAT:
            raise StoreError(
                f"{self._location} has format {version}, newer than this release's {FORMAT}: upgrade islands"
            )
        if tables and (verdict := db.execute("PRAGMA quick_check(1)").fetchone()[0]) != "ok":
            raise sqlite3.DatabaseError(verdict)
        self._wait_for_disk(durable=True)
        db.execute("PRAGMA journal_mode = WAL")
        db.execute("PRAGMA foreign_keys = ON")
        db.execute("PRAGMA fullfsync = ON")  # On macOS a plain fsync stops at the drive's cache.
        schema.migrate(db, version if tables else 0)

    def close(self) -> None:
        self._resources.close()

    # ---- Writing

    def next_boot(self) -> int:
        with self._writing(durable=True):
            self._db.execute("UPDATE boots SET count = count + 1")
            return int(self._db.execute("SELECT count FROM boots").fetchone()[0])

    def add(self, name: str, spec: JobSpec, snapshot: Snapshot, *, replacing: str | None = None) -> None:
        with self._writing(durable=True):
            self._db.execute("DELETE FROM jobs WHERE name = ?", (replacing,))
            self._db.execute("INSERT INTO jobs VALUES (?, ?)", (name, _sealed(dataclasses.replace(spec, payload=b""))))
            self._db.executemany("INSERT INTO payloads VALUES (?, ?, ?)", schema.payload_rows(name, spec.payload))
            self._put(name, snapshot, dict(enumerate(snapshot.states)))
        self._fold_log()

    def save(self, name: str, snapshot: Snapshot, states: Mapping[int, bytes]) -> None:
        """Store progress with the states that changed and the snapshot's entries, all or nothing."""
        with self._writing(durable=False):
            self._put(name, snapshot, states)
        self._fold_log()

    def append(self, name: str, entries: Iterable[Entry]) -> None:
        with self._writing(durable=False):
            self._put_entries(name, entries)

    def save_best(self, name: str, best: Best) -> None:
        with self._writing(durable=False):
            self._put_record("bests", name, best)

    def finish(self, spec: JobSpec, view: JobView, snapshot: Snapshot) -> None:
        """Store a job's end. Its payload goes, and so do all states but those in `snapshot`."""
        with self._writing(durable=True):
            slim = _sealed(dataclasses.replace(spec, payload=b"", outline=b""))
            self._db.execute("UPDATE jobs SET spec = ? WHERE name = ?", (slim, view.job))
            self._db.execute("DELETE FROM payloads WHERE job = ?", (view.job,))
            self._db.execute("DELETE FROM states WHERE job = ?", (view.job,))
            self._put(view.job, snapshot, dict(enumerate(snapshot.states)))
            if not snapshot.states:
                self._db.execute("DELETE FROM journal WHERE job = ? AND NOT kept", (view.job,))
            self._put_record("endings", view.job, view)

    def remove(self, name: str) -> None:
        with self._writing(durable=False):
            self._db.execute("DELETE FROM jobs WHERE name = ?", (name,))

    def _put(self, name: str, snapshot: Snapshot, states: Mapping[int, bytes]) -> None:
        self._put_record("progress", name, snapshot.progress)
        if snapshot.best is not None:
            self._put_record("bests", name, snapshot.best)
        rows = ((name, island, codec.seal(state)) for island, state in states.items() if state)
        self._db.executemany("REPLACE INTO states VALUES (?, ?, ?)", rows)
        self._put_entries(name, snapshot.journal)
        records = snapshot.progress.islands
        told = ((name, island, records[island].saved_told) for island in states if records[island].saved_told)
        self._db.executemany("DELETE FROM journal WHERE job = ? AND island = ? AND serial <= ? AND NOT kept", told)

    def _put_entries(self, name: str, entries: Iterable[Entry]) -> None:
        rows = ((name, x.position, x.island, x.serial, x.kept, _sealed(x)) for x in entries)
        self._db.executemany("REPLACE INTO journal VALUES (?, ?, ?, ?, ?, ?)", rows)

    def _put_record(self, table: str, name: str, record: object) -> None:
        self._db.execute(f"REPLACE INTO {table} VALUES (?, ?)", (name, _sealed(record)))

    def _fold_log(self) -> None:
        if self._one_file:
            with self._explained():
                self._db.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchall()

    # ---- Reading

    def open_jobs(self) -> list[str]:
        query = "SELECT name FROM jobs WHERE name NOT IN (SELECT job FROM endings) ORDER BY rowid"
        with self._explained():
            return [name for (name,) in self._db.execute(query)]

    def names(self, start: str, most: int) -> list[str]:
        """Return the first names that begin with `start`, in order."""
        with self._explained():
            rows = self._db.execute("SELECT name FROM jobs WHERE name >= ? ORDER BY name LIMIT ?", (start, most))
            return [name for (name,) in rows if name.startswith(start)]

    def endings(self, most: int) -> list[JobView]:
        """Return the jobs that ended last, oldest first."""
        with self._explained():
            rows = self._db.execute("SELECT data FROM endings ORDER BY rowid DESC LIMIT ?", (most,)).fetchall()
            return [codec.unpack(JobView, codec.unseal(data)) for (data,) in reversed(rows)]

    def load(self, name: str, with_states: bool = True, with_journal: bool = True) -> tuple[JobSpec, Snapshot] | None:
        with self._explained():
            row = self._db.execute("SELECT spec FROM jobs WHERE name = ?", (name,)).fetchone()
            if row is None:
                return None
            spec, payload = codec.unpack(JobSpec, codec.unseal(row[0])), io.BytesIO()
            for (data,) in self._db.execute("SELECT data FROM payloads WHERE job = ? ORDER BY start", (name,)):
                payload.write(codec.unseal(data))
            spec.payload = payload.getvalue()
        snapshot = self.snapshot(name, with_states)
        snapshot.journal = self.journal(name) if with_journal else []
        return spec, snapshot

    def snapshot(self, name: str, with_states: bool = True) -> Snapshot:
        """Return the job's snapshot, without its journal."""
        with self._explained():
            progress = codec.unpack(Progress, codec.unseal(self._record("progress", name)))
            states = [b""] * len(progress.islands)
            if with_states:
                for island, data in self._db.execute("SELECT island, data FROM states WHERE job = ?", (name,)):
                    states[island] = codec.unseal(data)
            best = self._record("bests", name)
            return Snapshot(progress, None if best is None else codec.unpack(Best, codec.unseal(best)), states)

    def journal(self, name: str, since: int = 0) -> list[Entry]:
        query = "SELECT data FROM journal WHERE job = ? AND position > ? ORDER BY position"
        with self._explained():
            return [codec.unpack(Entry, codec.unseal(data)) for (data,) in self._db.execute(query, (name, since))]

    def journal_end(self, name: str) -> int:
        """Return the position up to which this copy of the job is complete."""
        with self._explained():
            (last,) = self._db.execute("SELECT max(position) FROM journal WHERE job = ?", (name,)).fetchone()
            progress = codec.unpack(Progress, codec.unseal(self._record("progress", name)))
            return max(int(last or 0), progress.journal_end)

    def _record(self, table: str, name: str) -> object:
        row = self._db.execute(f"SELECT data FROM {table} WHERE job = ?", (name,)).fetchone()
        return None if row is None else row[0]

    # ---- Transactions and errors

    def _wait_for_disk(self, durable: bool) -> None:
        level = "OFF" if self._temporary else "FULL" if durable else "NORMAL"
        if level != self._synchronous:
            self._db.execute(f"PRAGMA synchronous = {level}")
            self._synchronous = level

    @contextlib.contextmanager
    def _writing(self, durable: bool) -> Iterator[None]:
        """Every commit survives the death of the process; a durable one, a power cut too."""
        if self.read_only:
            raise StoreError(f"cannot write to {self._location}: it or its folder is read-only")
        with self._explained():
            self._wait_for_disk(durable)
            with self._db:
                yield

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except (InUseError, sqlite3.OperationalError, OSError) as error:
            code = getattr(error, "sqlite_errorname", "")
            if isinstance(error, InUseError) or code.startswith("SQLITE_BUSY"):
                raise StoreError(f"{self._location} is in use by another broker or run") from None
            if code == "SQLITE_ERROR":  # A table is missing, say.
                raise self._damaged(error) from None
            raise StoreError(f"cannot use {self._location} (is the disk full or read-only?): {error}") from None
        except (sqlite3.DatabaseError, codec.MalformedError) as error:
            raise self._damaged(error) from None

    def _damaged(self, error: Exception) -> StoreError:
        return StoreError(f"{self._location} is damaged ({error}); it was left as it is")


def _connection(path: Path, lock: Lock) -> sqlite3.Connection:
    if lock.is_supported:
        return sqlite3.connect(path, timeout=0.5)
    return sqlite3.connect(f"{path.as_uri()}?vfs=unix-none", uri=True)


def _sealed(record: object) -> bytes:
    return codec.seal(codec.pack(record))
