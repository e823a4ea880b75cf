"""The collector's tables and views. Released steps never change: a new format adds one.

Times are UTC seconds. Those that decide what is newest are never later than when the message was heard.
Only the views, which docs/fleet.md describes, are for others to read.
"""

import secrets

from agent.errors import InputError
from agent.fleet.database import Sql, connect

_FIRST = """
-- No roll-up starts at or after rolled_before.
CREATE TABLE collector (format INTEGER NOT NULL, id TEXT NOT NULL, rolled_before DOUBLE PRECISION NOT NULL);

CREATE TABLE seats (number INTEGER PRIMARY KEY, holder TEXT NOT NULL, shares INTEGER NOT NULL);

CREATE TABLE sites (
    site TEXT PRIMARY KEY,
    state TEXT, state_heard DOUBLE PRECISION,
    status TEXT, status_time DOUBLE PRECISION,  -- the newest one with a health
    record_heard DOUBLE PRECISION, latest TEXT, latest_time DOUBLE PRECISION, latest_stream TEXT, latest_seq BIGINT,
    refused BIGINT NOT NULL DEFAULT 0, refusal TEXT, refusal_heard DOUBLE PRECISION,
    changed_from DOUBLE PRECISION,  -- the earliest time of what has come since the last upkeep
    tended DOUBLE PRECISION NOT NULL DEFAULT 0, day TEXT
);
CREATE INDEX sites_by_upkeep ON sites (tended);

-- A roll-up stands for the records from first_seq to seq. Records of release 0.1.0 have an empty stream.
CREATE TABLE records (
    site TEXT NOT NULL, start DOUBLE PRECISION NOT NULL, stream TEXT NOT NULL, seq BIGINT NOT NULL,
    first_seq BIGINT NOT NULL, time DOUBLE PRECISION NOT NULL, heard DOUBLE PRECISION NOT NULL,
    is_rolled INTEGER NOT NULL, network TEXT, state TEXT NOT NULL, flags TEXT NOT NULL,
    valid_seconds DOUBLE PRECISION NOT NULL,
    lowest DOUBLE PRECISION, lowest_at TEXT, lowest_sd DOUBLE PRECISION,
    highest DOUBLE PRECISION, highest_at TEXT, highest_sd DOUBLE PRECISION, dead_points INTEGER NOT NULL,
    mean_kva DOUBLE PRECISION, peak_kva DOUBLE PRECISION, unbalance_percent DOUBLE PRECISION,
    amperes_1 DOUBLE PRECISION, amperes_2 DOUBLE PRECISION, amperes_3 DOUBLE PRECISION,
    body {bytes} NOT NULL,  -- the payload, in zlib
    UNIQUE (site, start, stream, seq)
);
CREATE INDEX records_by_seq ON records (site, stream, seq);
CREATE INDEX records_to_roll ON records (site, start) WHERE is_rolled = 0;

CREATE TABLE alarms (
    site TEXT NOT NULL, time DOUBLE PRECISION NOT NULL, stream TEXT NOT NULL, seq BIGINT NOT NULL,
    state TEXT NOT NULL, kind TEXT NOT NULL, subject TEXT NOT NULL, message TEXT NOT NULL,
    place TEXT, phase INTEGER, value DOUBLE PRECISION, certainty TEXT, customers TEXT NOT NULL, body TEXT NOT NULL,
    UNIQUE (site, time, stream, seq)
);
CREATE INDEX alarms_by_seq ON alarms (site, stream, seq);

-- The newest message of each alarm.
CREATE TABLE conditions (
    site TEXT NOT NULL, kind TEXT NOT NULL, subject TEXT NOT NULL, time DOUBLE PRECISION NOT NULL,
    stream TEXT NOT NULL, seq BIGINT NOT NULL, since DOUBLE PRECISION NOT NULL, body TEXT NOT NULL,
    PRIMARY KEY (site, kind, subject)
);

CREATE TABLE gaps (
    site TEXT NOT NULL, topic TEXT NOT NULL, stream TEXT NOT NULL, first_seq BIGINT NOT NULL, last_seq BIGINT NOT NULL,
    start DOUBLE PRECISION NOT NULL, time DOUBLE PRECISION NOT NULL
);
CREATE INDEX gaps_by_site ON gaps (site);

CREATE VIEW site_records AS SELECT
    site, {moment}(start) AS start, {moment}(time) AS time, stream, seq, seq - first_seq + 1 AS records, network,
    state, flags, valid_seconds, lowest, lowest_sd, lowest_at, highest, highest_sd, highest_at, dead_points,
    mean_kva, peak_kva, amperes_1, amperes_2, amperes_3, unbalance_percent, start AS epoch
FROM records;

CREATE VIEW site_alarms AS SELECT
    site, {moment}(time) AS time, stream, seq, state, kind, subject, message, place, phase, value, certainty, customers,
    time AS epoch
FROM alarms;

CREATE VIEW site_gaps AS SELECT
    site, topic, {moment}(start) AS start, {moment}(time) AS time, stream, first_seq, last_seq,
    last_seq - first_seq + 1 AS missing
FROM gaps;

CREATE VIEW site_status AS SELECT
    site, state, {moment}(record_heard) AS record_heard, {moment}(latest_time) AS newest_record,
    refused, refusal, status
FROM sites
"""
STEPS = (_FIRST,)


def _format(db: Sql) -> int:
    """0 for an empty database."""
    tables = db.tables()
    if not tables:
        return 0
    if "collector" not in tables:
        raise InputError(f"{db.name} belongs to another program, or to a gateway. Give the collector one of its own.")
    found = int(db.run("SELECT format FROM collector")[0][0])
    if found > len(STEPS):
        raise InputError(f"{db.name}: format {found} is from a newer release; it is untouched. Upgrade feederlens.")
    return found


def _migrate(db: Sql) -> None:
    with db.transaction():
        db.run("{alone}")
        found = _format(db)
        for step in STEPS[found:]:
            for statement in step.split(";"):
                db.run(statement)
        if not found:
            db.run("INSERT INTO collector VALUES (0, ?, 0)", secrets.token_hex(4))
        db.run("UPDATE collector SET format = ?", len(STEPS))


def open_fleet(target: str, *, write: bool = False) -> Sql:
    """For writing, it is made or brought up to date."""
    db = connect(target, write=write)
    try:
        is_current = _format(db) == len(STEPS)
        if write:
            db.prepare_to_write()
            if not is_current:
                _migrate(db)
        elif not is_current:
            raise InputError(f"{db.name}: no collector of this release has run on it. Start: feederlens collect")
    except BaseException:
        db.close()
        raise
    return db
