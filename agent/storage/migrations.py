"""The database's format. Released migrations never change: a new format adds one and raises VERSION.

`tick` counts the seconds that gateways have run on this database. Retention goes by it, and never by the wall clock.
"""

from sqlite_utils import Database, Migrations

VERSION = 1
APPLICATION_ID = int.from_bytes(b"FDLN")
migrations = Migrations("feederlens")


@migrations()
def first_tables(db: Database) -> None:
    db.table("meta").create({"key": str, "value": str}, pk="key")
    # One row per series and UTC day: little-endian float32 watts in equal intervals, NaN in gaps.
    db.table("history").create({"series": str, "day": int, "watts": bytes}, pk=("series", "day"))
    # One row per place and commit: float64 times, then float32 values of the listed channels, row by row.
    db.table("readings").create(
        {"id": int, "tick": float, "place": str, "channels": str, "flags": str, "data": bytes}, pk="id"
    )
    # `body` is the zlib-compressed payload. Rows above meta's `delivered` are the outbox.
    db.table("records").create({"id": int, "tick": float, "topic": str, "body": bytes}, pk="id")
    db.table("rollups").create({"id": int, "tick": float, "body": bytes}, pk="id")
    db.execute(f"PRAGMA application_id = {APPLICATION_ID}")
    db.execute("PRAGMA user_version = 1")
