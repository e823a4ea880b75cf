import contextlib
import json
import os
import sqlite3
from pathlib import Path

import numpy as np
import pytest

from agent.errors import InputError
from agent.storage import store as store_module
from agent.storage.database import user_database
from agent.storage.history import import_history, stored_days, stored_records
from agent.storage.readings import stored_readings
from agent.storage.retention import Policy, stored_estimates
from agent.storage.store import Store
from tests.support import FakeClock

DAY = 86_400


@pytest.fixture
def opened(tmp_path):
    clock = FakeClock()

    def opened(megabytes=100):
        policy = Policy(7, 30, 400, megabytes * 2**20, lambda payloads: payloads[:1])
        return contextlib.closing(Store(tmp_path / "site.db", policy, lambda: clock.monotonic))

    opened.clock = clock
    opened.path = tmp_path / "site.db"
    return opened


def add(store, count=1, size=0):
    for _ in range(count):
        store.add("estimate", lambda seq: json.dumps({"seq": seq, "fill": os.urandom(size).hex()}).encode())
    store.commit()


def seqs(store):
    return [json.loads(payload)["seq"] for _, _, payload in store.outbox(store.delivered, 10**6)]


def add_history(path):
    with user_database(path, write=True) as db:
        import_history(db, [("house", 100, np.full(48, 500, np.float32))])


def test_a_record_is_not_sent_before_it_is_durable_and_seq_goes_on_after_a_restart(opened):
    with opened() as store:
        store.add("estimate", lambda seq: json.dumps({"seq": seq}).encode())
        assert seqs(store) == []
        add(store, 2)
        store.delivered = 1
    with opened() as store:
        add(store)
        assert seqs(store) == [2, 3, 4]


def test_a_commit_waits_until_the_disk_has_it(opened):
    """No test can cut the power, so this one holds the settings that SQLite's promise rests on."""
    with opened() as store:
        add(store)
        settings = [store.db.execute(f"PRAGMA {name}").fetchone()[0] for name in ("journal_mode", "synchronous")]
    assert settings == ["wal", 2]  # FULL


def test_a_seq_that_was_released_is_not_used_again_after_a_kill_on_a_full_disk(opened):
    with opened() as store:
        store.db.execute("PRAGMA max_page_count = 1")
        add(store, 3, size=4000)
        assert seqs(store) == [1, 2, 3]
        as_killed = {path: path.read_bytes() for path in opened.path.parent.iterdir()}
    for path, content in as_killed.items():
        path.write_bytes(content)
    with opened() as store:
        add(store)
        assert seqs(store)[-1] == 4


def test_two_values_for_one_day_in_one_commit_are_both_kept(opened):
    quarters = [np.where(np.arange(96) == k, 100 + k, np.nan).astype(np.float32) for k in (3, 4)]
    with opened() as store:
        store.metered += [("line", 100, watts) for watts in quarters]
        store.commit()
        ((_, _, watts),) = stored_records(store.db, ["line"], [100])
    assert watts[np.isfinite(watts)].tolist() == [103, 104]


def test_a_second_gateway_is_refused(opened):
    with opened(), pytest.raises(InputError, match="another gateway"):
        opened()


@pytest.mark.parametrize(
    ("pragma", "message"), [("user_version = 2", "newer release"), ("application_id = 5", "another program")]
)
def test_a_database_that_is_not_ours_to_write_is_refused_untouched(opened, pragma, message):
    add_history(opened.path)
    with contextlib.closing(sqlite3.connect(opened.path)) as db:
        db.execute(f"PRAGMA {pragma}")
    before = opened.path.read_bytes()
    with pytest.raises(InputError, match=message):
        opened()
    assert opened.path.read_bytes() == before


@pytest.mark.parametrize("where", ["header", "middle"])
def test_a_corrupt_database_is_kept_aside_and_seq_is_not_reused(opened, where):
    add_history(opened.path)
    with opened() as store:
        add(store, 200, size=500)
    damaged = bytearray(opened.path.read_bytes())
    start = 0 if where == "header" else len(damaged) // 8192 * 4096
    damaged[start : start + 4096] = b"\xff" * 4096
    opened.path.write_bytes(damaged)
    with opened() as store:
        assert "site.db.corrupt-1" in store.damage
        add(store)
        assert seqs(store)[-1] == 201
        if where == "middle":
            assert len(seqs(store)) > 180
            assert stored_days(store.db) == {"house": {100}}
    assert Path(f"{opened.path}.corrupt-1").read_bytes() == damaged


def test_on_a_full_disk_records_go_out_from_memory_and_are_stored_when_there_is_room(opened):
    with opened() as store:
        store.db.execute("PRAGMA max_page_count = 1")
        add(store, 5, size=4000)
        assert "full" in store.problem
        assert seqs(store) == [1, 2, 3, 4, 5]
        store.db.execute("PRAGMA max_page_count = 100000")
        store.commit()
        assert store.problem is None
        assert len(list(stored_estimates(store.db))) == 5
        store.db.execute("PRAGMA max_page_count = 1")
        add(store, 2, size=4000)
    with opened() as store:  # those two never reached the database, but their numbers are used up
        add(store)
        assert seqs(store)[-1] == 8


def test_a_disk_too_full_to_open_for_writing_still_gives_up_its_outbox(opened, monkeypatch):
    with opened() as store:
        add(store, 2)

    def full(*_, **__):
        raise sqlite3.OperationalError("disk I/O error")

    with monkeypatch.context() as patch:
        patch.setattr(store_module.database, "open_writer", full)
        with opened() as store:
            add(store)
            assert store.problem == "disk I/O error"
            assert seqs(store) == [1, 2, 3]
            store.delivered = 3
    with opened() as store:
        add(store)
        assert seqs(store) == [4]
        assert store.dropped == 0


def test_memory_is_bounded_while_the_disk_is_full(opened, monkeypatch):
    monkeypatch.setattr(store_module, "MOST_WAITING_BYTES", 50_000)
    with opened() as store:
        store.db.execute("PRAGMA max_page_count = 1")
        add(store, 100, size=4000)
        waiting = seqs(store)
        assert waiting[-1] == 100
        assert store.dropped + len(waiting) == 100
        assert len(waiting) < 15


def test_past_its_days_the_outbox_drops_the_oldest_and_counts_them(opened):
    add_history(opened.path)
    with opened() as store:
        for _ in range(40):
            opened.clock.advance(DAY)
            store.readings.add("", opened.clock.wall, [230.0] * 17, "")
            add(store)
        assert seqs(store) == list(range(10, 41))
        assert store.dropped == 9
        assert len(list(stored_readings(store.db))) == 8
        assert len(list(stored_estimates(store.db))) == 40  # the dropped ones live on as roll-ups
        opened.clock.advance(3000 * DAY)
        store.commit()
        assert stored_days(store.db) == {"house": {100}}


def test_the_size_cap_takes_delivered_records_before_undelivered_ones(opened):
    with opened(megabytes=1) as store:
        for k in range(400):
            opened.clock.advance(60)
            add(store, size=4000)
            store.delivered = max(k - 100, 0)
        assert store.dropped == 0
        assert len(seqs(store)) == 101
        assert store.used_bytes < 2**20


def test_the_gateway_commits_later_while_an_import_holds_the_lock(opened):
    with opened() as store:

        def slow_import():
            add(store)
            assert store.busy
            assert seqs(store) == [1]
            yield "house", 100, np.full(48, 500, np.float32)

        with user_database(opened.path, write=True) as db:
            import_history(db, slow_import())
        store.commit()
        assert store.problem is None
        assert len(list(stored_estimates(store.db))) == 1


def test_a_database_of_format_1_opens_whole(opened):
    """The fixture is frozen: later formats must go on opening it."""
    with contextlib.closing(sqlite3.connect(opened.path)) as db:
        db.executescript(Path(__file__).with_name("format-1.sql").read_text())
    with opened() as store:
        assert store.damage is None
        assert store.problem is None
        assert seqs(store) == [2]
        assert [watts.tolist() for *_, watts in stored_records(store.db, ["house"], [100])] == [[500] * 48]
        ((place, _, times, values),) = stored_readings(store.db)
        assert place == ""
        assert times.tolist() == [1.5]
        assert values[0, :2].tolist() == [230, 231]
