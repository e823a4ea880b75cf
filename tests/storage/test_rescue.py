"""A database that is damaged, deleted, or copied while it is in use."""

import contextlib
import shutil
import sqlite3

import numpy as np
import pytest

from agent.storage.database import user_database
from agent.storage.history import import_history
from agent.storage.lock import Lock
from agent.storage.salvage import TABLES
from benchmarks.rig import wait_for
from tests.storage.test_store import DAY, add, add_history, opened, seqs  # noqa: F401
from tests.support import cli


def readable(path, table, most=80):
    """The rows that SQLite gives when it is asked for each alone."""
    rows = set()
    with contextlib.closing(sqlite3.connect(f"file:{path}?immutable=1", uri=True)) as db:
        for number in range(most):
            with contextlib.suppress(sqlite3.Error):
                rows.update(db.execute(f"SELECT * FROM {table} WHERE rowid = ?", [number]))
    return rows


@pytest.mark.parametrize("filler", [b"\xff", b"\0"])
def test_whichever_page_is_damaged_every_readable_row_is_carried_over(opened, tmp_path, filler):  # noqa: F811
    with user_database(opened.path, write=True) as db:
        import_history(db, [("house", day, np.full(96, day, np.float32)) for day in range(40)])
    with opened() as store:
        for _ in range(60):
            opened.clock.advance(DAY)
            for k in range(20):
                store.readings.add("", opened.clock.wall + k, [230.0] * 17, "")
            add(store, size=400)
            store.delivered = store._counters["id"] - 20
    whole = opened.path.read_bytes()
    lock = (tmp_path / "site.db.lock").read_bytes()
    assert all(readable(opened.path, table) for table in TABLES) and len(whole) > 25 * 4096
    for start in range(0, len(whole), 4096):
        for path in tmp_path.iterdir():
            path.unlink()
        opened.path.write_bytes(whole[:start] + filler * 4096 + whole[start + 4096 :])
        (tmp_path / "site.db.lock").write_bytes(lock)
        before = {table: readable(opened.path, table) for table in TABLES}
        with opened() as store:
            after = {table: set(store.db.execute(f"SELECT * FROM {table}")) for table in TABLES}
            assert all(before[table] <= after[table] for table in TABLES), start
            assert len(seqs(store)) + store.dropped == 20, start
            assert len(after["history"]) == 40 or "rows of history" in store.damage or "none of it" in store.damage
            opened.clock.advance(8 * DAY)
            add(store)
            assert seqs(store)[-1] == 61, start
            assert store.problem is None, start
            assert store.db.table("readings").count == 0, start


@pytest.mark.parametrize(
    ("sound", "damaged"),
    [
        (b'CREATE TABLE "rollups"', b'CREATE \xffABLE "rollups"'),
        (b"first_tables", b"f\xffrst_tables"),
        (b"first_t", b"fir5t_t"),
    ],
)
def test_one_bad_byte_in_the_definitions_loses_no_record(opened, sound, damaged):  # noqa: F811
    with opened() as store:
        add(store, 3)
    opened.path.write_bytes(opened.path.read_bytes().replace(sound, damaged))
    with opened() as store:
        add(store)
        assert store.problem is None
        assert "corrupt-1" in store.damage
        assert seqs(store) == [1, 2, 3, 4]


def test_one_wild_tick_ages_nothing(opened):  # noqa: F811
    with opened() as store:
        opened.clock.advance(60)
        add(store, 3)
        store.db.execute("UPDATE records SET tick = 1e9 WHERE id = 3")
    with opened() as store:
        add(store)
        assert seqs(store) == [1, 2, 3, 4]


def test_a_card_that_keeps_no_counters_gives_each_run_its_own_stream(opened, monkeypatch):  # noqa: F811
    with opened() as store:
        streams = {store.stream}
    monkeypatch.setattr(Lock, "save", lambda *_: False)
    for _ in range(2):
        with opened() as store:
            streams.add(store.stream)
    assert len(streams) == 3


def test_rows_are_found_past_a_wide_gap_and_a_bad_first_page(opened):  # noqa: F811
    add_history(opened.path)
    with user_database(opened.path, write=True) as db:
        db.table("rollups").insert_all({"id": 500_000 + k, "tick": 1.0, "body": b"%04d" % k * 20} for k in range(400))
    data = opened.path.read_bytes()
    start = data.rindex(b"0000" * 20) // 4096 * 4096
    opened.path.write_bytes(data[:start] + b"\xff" * 4096 + data[start + 4096 :])
    lost = sum(b"%04d" % k * 20 in data[start : start + 4096] for k in range(400))
    with opened() as store:
        assert store.db.table("rollups").count == 400 - lost
        assert "rows of rollups" in store.damage


@pytest.mark.parametrize("pattern", ["site.db", "site.db*", "site.db-*"])
def test_a_database_that_is_deleted_while_in_use_loses_nothing(opened, tmp_path, pattern):  # noqa: F811
    add_history(opened.path)
    with opened() as store:
        add(store, 3)
        for path in tmp_path.glob(pattern):
            path.unlink()
        add(store, 2)
        assert store.problem is None
        assert store.dropped == 0
        assert ("deleted" in (store.damage or "")) == ("-" not in pattern)
        stream = store.stream
        shutil.copytree(tmp_path, killed := tmp_path.with_name(f"{tmp_path.name}-killed"))
    shutil.rmtree(tmp_path)
    killed.rename(tmp_path)
    with opened() as store:
        assert seqs(store) == [1, 2, 3, 4, 5]
        assert store.db.table("history").count == 1
        assert store.stream == stream


def test_a_backup_is_one_whole_file_while_it_runs_and_after_a_kill(rig):
    rig.broker.close()
    rig.write(interval=0.05, report=0.1)
    process = rig.spawn()

    def records(name):
        (copy := rig.folder / name).unlink(missing_ok=True)
        if cli("backup", "--config", rig.path, "--out", copy).status:
            return 0
        assert [*rig.folder.glob(f"*{name}*")] == [copy]
        return len(readable(copy, "records", 2000))

    running = wait_for(lambda: (count := records("running.db")) >= 10 and count)
    process.kill()
    process.wait()
    assert records("killed.db") >= running > len(readable(rig.database, "records"))
    assert "already exists" in cli("backup", "--config", rig.path, "--out", rig.database).err
    for path in rig.folder.glob("site.db*"):
        path.unlink()
    (rig.folder / "killed.db").rename(rig.database)
    assert rig.start(connected=False).store.backlog >= running
