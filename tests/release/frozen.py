"""The files that each release left behind, read without the product."""

import contextlib
import csv
import gzip
import json
import shutil
import sqlite3
from dataclasses import dataclass
from pathlib import Path

from agent.service.polling import Poll


@dataclass(frozen=True)
class Release:
    folder: Path

    def text(self, name):
        data = (self.folder / name).read_bytes()
        if name.endswith(".gz"):
            data = gzip.decompress(data)
        return data.decode()

    def json(self, name):
        return json.loads(self.text(name))

    def rows(self, name):
        return list(csv.reader(self.text(name).splitlines()))

    def stored(self, query):
        """Rows of the gateway's database."""
        with contextlib.closing(sqlite3.connect(":memory:")) as db:
            db.executescript(self.text("site.sql"))
            return db.execute(query).fetchall()

    def meta(self, key):
        return json.loads(self.stored(f"SELECT value FROM meta WHERE key = '{key}'")[0][0])

    def install_site_file(self, rig, name):
        """Only its meter's and broker's ports are new."""
        site = self.text(name).replace("tcp://127.0.0.1:5020", rig.meter.url)
        rig.path.write_text(site.replace("mqtt://127.0.0.1:1883", rig.broker.url))
        shutil.copy(self.folder / "network.json", rig.folder)

    def install(self, rig):
        """The whole site, at the moment when it stopped."""
        self.install_site_file(rig, "site.toml")
        with contextlib.closing(sqlite3.connect(rig.database)) as db:
            db.executescript(self.text("site.sql"))
        shutil.copy(self.folder / "site.db.lock.txt", f"{rig.database}.lock")
        rig.time.wall = self.json("next-step.json")["learned"]["time"]

    def change_to_paper(self, rig):
        """Make the installed site the one that ran with that method."""
        rig.path.write_text(rig.path.read_text().replace('"learned"', '"paper"'))
        with contextlib.closing(sqlite3.connect(rig.database)) as db, db:
            db.execute("UPDATE meta SET value = ? WHERE key = 'filter'", [self.text("filter-paper.json")])


FIRST = Release(Path(__file__).with_name("0.1.0"))
SECOND = Release(Path(__file__).with_name("da4aba9"))
RELEASES = (FIRST, SECOND)


def offsets_of(gateway):
    return {name: [offset.volts, offset.sd] for name, offset in gateway.health().offsets.items()}


def step_with(rig, values):
    """The estimate after one reading of the transformer's meter."""
    rig.gateway.on_poll(Poll("", rig.time.wall, rig.time.monotonic, values))
    return rig.gateway.stepper.latest


def cut_to(then, now):
    """`now` without the keys that `then` lacks, at any depth, since a later release may add fields."""
    if isinstance(then, dict) and isinstance(now, dict):
        return {key: cut_to(then[key], now[key]) for key in then if key in now}
    if isinstance(then, list) and isinstance(now, list) and len(then) == len(now):
        return [cut_to(old, new) for old, new in zip(then, now, strict=True)]
    return now
