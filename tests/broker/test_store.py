import contextlib
import errno
import fcntl
import os
import random
import shutil
import sqlite3
import subprocess
import sys
from pathlib import Path

import pytest

from islands_broker.logic.core import Broker
from islands_broker.protocol import codec
from islands_broker.protocol.messages import Ask, Entry, JobSpec, Refused, Submit
from islands_broker.store import schema
from islands_broker.store.database import FILE_NAME, FORMAT, Store, StoreError
from tests.broker.desk import spec

PAYLOAD = random.Random(0).randbytes(20_000)


@pytest.fixture
def file(tmp_path):
    with contextlib.closing(Store(tmp_path)) as store:
        Broker(store, 0.0).handle("client", Submit("job", spec(payload=PAYLOAD)), 0.0)
    return tmp_path / FILE_NAME


def execute(statement):
    def change(file):
        with contextlib.closing(sqlite3.connect(file)) as database, database:
            database.execute(statement)

    return change


def flip_a_bit(file):
    data = bytearray(file.read_bytes())
    data[data.index(PAYLOAD[10_000:10_008])] ^= 1
    file.write_bytes(data)


@pytest.mark.parametrize(
    ("harm", "reason"),
    [
        (execute(f"PRAGMA user_version = {FORMAT + 1}"), "newer than.*upgrade islands"),
        (execute("PRAGMA application_id = 7"), "not an islands store"),
        (execute("DROP TABLE boots"), "is damaged"),
        (execute("DELETE FROM progress"), "is damaged"),
        (flip_a_bit, "is damaged"),
        (lambda file: file.write_bytes(file.read_bytes()[:9000]), "is damaged"),
        (lambda file: file.write_text("some notes\n" * 100), "is damaged"),
    ],
    ids=["newer", "foreign", "no table", "no row", "flipped bit", "cut short", "text"],
)
def test_a_store_that_cannot_be_trusted_is_refused_and_left_alone(file, harm, reason):
    harm(file)
    before = file.read_bytes()
    with pytest.raises(StoreError, match=reason), contextlib.closing(Store(file.parent)) as store:
        Broker(store, 0.0)
    assert file.read_bytes() == before


def test_a_store_has_one_user(file):
    with contextlib.closing(Store(file.parent)), pytest.raises(StoreError, match="in use"):
        Store(file.parent)


def test_a_file_in_place_of_the_folder_is_named(file):
    with pytest.raises(StoreError, match="cannot use"):
        Store(file)


def test_a_full_store_refuses_a_job_and_has_room_again_once_another_has_ended(file):
    with contextlib.closing(Store(file.parent)) as store:
        broker = Broker(store, 0.0)
        store._db.execute("PRAGMA max_page_count = 1")  # No more than it has.
        ((_, reply),) = broker.handle("client", Submit("next", spec(payload=PAYLOAD)), 0.0)
        assert "disk full" in reply.reason
        assert store.open_jobs() == list(broker.jobs.open) == ["job"]
        broker.handle("client", Ask("job", "cancel"), 0.0)
        ((_, reply),) = broker.handle("client", Submit("next", spec(payload=PAYLOAD[:10_000])), 0.0)
        assert not isinstance(reply, Refused)


@pytest.fixture
def old(tmp_path):
    """A broker's store of format 1, and its specs."""
    shutil.copytree(Path(__file__).parents[1] / "stored/0.1/broker", tmp_path / "old")
    with contextlib.closing(sqlite3.connect(tmp_path / "old" / FILE_NAME)) as database:
        rows = database.execute("SELECT name, spec FROM jobs").fetchall()
    return tmp_path / "old", {name: codec.unpack(JobSpec, codec.unseal(sealed)) for name, sealed in rows}


def dump(folder):
    with contextlib.closing(sqlite3.connect(folder / FILE_NAME)) as database:
        return database.execute("PRAGMA user_version").fetchone()[0], list(database.iterdump())


def test_format_1_is_migrated_whole(old, monkeypatch):
    folder, specs = old
    monkeypatch.setattr(schema, "PAYLOAD_ROW_BYTES", 100)
    assert any(len(each.payload) > 200 for each in specs.values())
    with contextlib.closing(Store(folder)) as store:
        assert {name: store.load(name)[0] for name in specs} == specs
        assert any(store.load(name)[1].best for name in specs)
    assert dump(folder)[0] == FORMAT == 2


def test_a_migration_that_fails_changes_nothing(old, monkeypatch):
    def fail(database):
        last(database)
        raise sqlite3.OperationalError("database or disk is full")

    folder, before, last = old[0], dump(old[0]), schema.MIGRATIONS[-1]
    with monkeypatch.context() as patch, pytest.raises(StoreError, match="disk is full"):
        patch.setattr(schema, "MIGRATIONS", [*schema.MIGRATIONS[:-1], fail])
        Store(folder)
    assert dump(folder) == before
    Store(folder).close()
    assert dump(folder)[0] == FORMAT


def test_a_read_only_store_is_read_with_its_log_and_left_alone(old, tmp_path, monkeypatch):
    folder, specs = old
    name, entry = next(iter(specs)), Entry(0, 0, 1, b"only in the log", position=1)
    shutil.copytree(folder, tmp_path / "format 1")
    with contextlib.closing(Store(folder)) as store:
        store.append(name, [entry])
        shutil.copytree(folder, tmp_path / "with a log")
    monkeypatch.setattr(os, "access", lambda *_: False)  # Permissions do not bind root.
    for copy, journal in (tmp_path / "format 1", []), (tmp_path / "with a log", [entry]):
        before = {path: path.read_bytes() for path in copy.iterdir()}
        with contextlib.closing(Store(copy)) as store:
            assert (store.read_only, store.load(name)[0], store.journal(name)) == (True, specs[name], journal)
            with pytest.raises(StoreError, match="read-only"):
                store.remove(name)
        assert {path: path.read_bytes() for path in copy.iterdir()} == before


def test_copying_the_folder_does_not_let_a_second_process_in(file, tmp_path_factory):
    second = "import sys, pathlib, islands_broker.store.database as d; d.Store(pathlib.Path(sys.argv[1]))"
    with contextlib.closing(Store(file.parent)):
        shutil.copytree(file.parent, tmp_path_factory.mktemp("copy"), dirs_exist_ok=True)
        ended = subprocess.run([sys.executable, "-c", second, file.parent], capture_output=True, text=True)
    assert "in use by another broker or run" in ended.stderr
    assert os.listdir(file.parent) == [FILE_NAME]


def test_with_one_file_a_save_is_in_the_file_itself(file, tmp_path_factory):
    copy = tmp_path_factory.mktemp("copy")
    with contextlib.closing(Store(file.parent, one_file=True)) as store:
        store.save("job", store.snapshot("job"), {0: b"state"})
        shutil.copy(file, copy)
    with contextlib.closing(Store(copy)) as store:
        assert store.snapshot("job").states[0] == b"state"


@pytest.mark.parametrize("number", [errno.ENOLCK, errno.ENOSYS])
@pytest.mark.parametrize("call", ["lockf", "flock"])
def test_a_file_system_without_locks_works_with_a_warning(file, monkeypatch, caplog, call, number):
    def unsupported(*_):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr(fcntl, call, unsupported)
    # Another holds SQLite's lock, so this shows that none is asked for.
    with contextlib.closing(sqlite3.connect(file)) as other:
        other.execute("PRAGMA locking_mode = EXCLUSIVE")
        other.execute("BEGIN EXCLUSIVE")
        with contextlib.closing(Store(file.parent)) as store:
            assert (store.next_boot(), store.open_jobs()) == (2, ["job"])
    assert "has no locks" in caplog.text


def test_a_store_that_was_cut_to_any_length_is_refused_and_left_alone(file):
    whole = file.read_bytes()
    for length in [0, 1, 2, 15, 16, 99, 100, 101, *range(512, len(whole), 3584), len(whole) - 1]:
        file.write_bytes(whole[:length])
        with pytest.raises(StoreError, match="is damaged"), contextlib.closing(Store(file.parent)) as store:
            Broker(store, 0.0)
        assert file.read_bytes() == whole[:length]


def test_a_store_whose_making_was_broken_off_or_that_was_deleted_starts_afresh(file, monkeypatch):
    with contextlib.closing(Store(file.parent)) as store:
        store.next_boot()
        log = Path(f"{file}-wal").read_bytes()
    file.unlink()
    Path(f"{file}-wal").write_bytes(log)
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(schema, "MIGRATIONS", [lambda _: 1 / 0])
        Store(file.parent)
    with contextlib.closing(Store(file.parent)) as store:
        assert (store.open_jobs(), store.next_boot()) == ([], 1)
