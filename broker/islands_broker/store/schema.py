"""The store's tables, and the migrations that bring an older file up to date.

A new file is made as format 1 and migrated like any other, so there is one way to every table.
"""

import sqlite3
from collections.abc import Callable, Iterator

import msgpack

from islands_broker.protocol import codec

APPLICATION_ID = 0x49534C44  # "ISLD"
# A payload is stored in rows of this size, since SQLite copies a value twice on its way to the disk.
PAYLOAD_ROW_BYTES = 2**20

_OF_JOB = "job TEXT REFERENCES jobs ON DELETE CASCADE"


def _to_format_1(db: sqlite3.Connection) -> None:
    db.execute("CREATE TABLE boots (count INTEGER NOT NULL)")
    db.execute("INSERT INTO boots VALUES (0)")
    db.execute("CREATE TABLE jobs (name TEXT PRIMARY KEY, spec BLOB NOT NULL)")
    for table in "progress", "bests", "endings":
        db.execute(f"CREATE TABLE {table} (job TEXT PRIMARY KEY REFERENCES jobs ON DELETE CASCADE, data BLOB NOT NULL)")
    db.execute(f"CREATE TABLE states ({_OF_JOB}, island INTEGER, data BLOB NOT NULL, PRIMARY KEY (job, island))")
    db.execute(f"PRAGMA application_id = {APPLICATION_ID}")


def _to_format_2(db: sqlite3.Connection) -> None:
    """Add the journal, and move each payload out of its spec. The records' new fields all have defaults."""
    db.execute(f"CREATE TABLE payloads ({_OF_JOB}, start INTEGER, data BLOB NOT NULL, PRIMARY KEY (job, start))")
    db.execute(
        f"CREATE TABLE journal ({_OF_JOB}, position INTEGER, island INTEGER NOT NULL, serial INTEGER NOT NULL,"
        " kept INTEGER NOT NULL, data BLOB NOT NULL, PRIMARY KEY (job, position))"
    )
    db.execute("CREATE INDEX passing ON journal (job, island, serial) WHERE NOT kept")
    for (name,) in db.execute("SELECT name FROM jobs").fetchall():
        (sealed,) = db.execute("SELECT spec FROM jobs WHERE name = ?", (name,)).fetchone()
        # As plain fields: a migration must not change with today's classes.
        spec = codec.unpack(dict, codec.unseal(sealed))
        if payload := spec.get("payload"):
            db.executemany("INSERT INTO payloads VALUES (?, ?, ?)", payload_rows(name, payload))
            slim = codec.seal(msgpack.packb(spec | {"payload": b""}))
            db.execute("UPDATE jobs SET spec = ? WHERE name = ?", (slim, name))


# MIGRATIONS[k] takes a file from format k to k + 1.
MIGRATIONS: list[Callable[[sqlite3.Connection], None]] = [_to_format_1, _to_format_2]
FORMAT = len(MIGRATIONS)


def migrate(db: sqlite3.Connection, version: int) -> None:
    """Bring the file up to date in one transaction: if a step fails, or the process dies, it is as it was."""
    if version < FORMAT:
        with db:
            db.execute("BEGIN EXCLUSIVE")
            for migration in MIGRATIONS[version:]:
                migration(db)
            db.execute(f"PRAGMA user_version = {FORMAT}")


def payload_rows(name: str, payload: bytes) -> Iterator[tuple[str, int, bytes]]:
    for start in range(0, len(payload), PAYLOAD_ROW_BYTES):
        yield name, start, codec.seal(payload[start : start + PAYLOAD_ROW_BYTES])
