"""Whatever is done to a file, our parsers give a result or one of our own errors."""

import os
import random
import re

import pytest

from agent.errors import InputError
from agent.files.networks.importing import Choices, from_draft
from agent.files.networks.native import dump_network, load_network
from agent.files.networks.tables import Tables
from agent.files.readings import read_readings
from agent.files.sensors import read_sensors
from agent.files.text import Dialect
from agent.network.reduction import build_feeder
from agent.network.supply import Supply
from agent.simulation.feeders import random_network
from agent.site.config import load_site
from drivers.errors import SetupError
from drivers.profile import PROFILE_FOLDER, load_profile
from tests.files import test_history, test_readings
from tests.support import ROOT

ROUNDS = int(os.environ.get("FEEDERLENS_FUZZ", "400"))
TOKENS = [
    "",
    '"',
    ",",
    ";",
    "\n",
    "\r",
    "\0",
    "-1",
    "0",
    "1e999",
    "nan",
    "9" * 30,
    "²",
    "0000",
    "9999",
    "[]",
    "{}",
    "true",
]
TOKENS += [
    "\ufeff",
    "=",
    ".",
    "24:00",
    "13",
    "null",
    "time",
    "300",
    "400",
    "+25:00",
    "\\u0000",
    "é",
    "1e-320",
    "[[",
    "inf",
]
LINES = "name,from,to,length_m,r,x,phases,ampacity\na,t,b,10,0.3,0.1,123,100\nc,b,d,5,1,0.1,2,\n"
CUSTOMERS = "name,bus,phases,annual_kwh\nx,d,2,3000\ny,b,abc,\n"


def history(path):
    test_history.read(path, {"nmi1": "b"}, zone=test_history.BRUSSELS)


def tables(lines, customers):
    tables = Tables("fuzz", Dialect())
    tables.add_lines(lines)
    tables.add_customers(customers)
    build_feeder(from_draft(tables.draft(lines, None, None, None), Choices(), lines)[0])


def beside(path, text):
    path.with_name("other.csv").write_text(text)
    return path.with_name("other.csv")


SAMPLES = {
    "wide": (test_history.wide(test_history.local("%d/%m/%Y %H:%M"), rows=test_history.ROWS[46:54]), history),
    "long": (
        test_history.long("id,start,direction,value,unit", test_history.by_channel, test_history.ROWS[:3]),
        history,
    ),
    "nem12": (test_history.nem12("V").format("400,1,4,N,,\n"), history),
    "readings": (test_readings.CLEAN, lambda path: read_readings(path, Dialect(), Supply(230))),
    "sensors": (
        "time,a.1,line:l.i2\n2026-01-01 00:00,230,1\n2026-01-01 00:01,,2\n",
        lambda path: read_sensors(path, Dialect()),
    ),
    "lines": (LINES, lambda path: tables(path, beside(path, CUSTOMERS))),
    "customers": (CUSTOMERS, lambda path: tables(beside(path, LINES), path)),
    "network": (dump_network(random_network(2, 1)), lambda path: build_feeder(load_network(path))),
    "site": (
        re.sub(r"  #.*|^# (?=\[|\w+ =)", "", (ROOT / "config" / "site.toml").read_text(), flags=re.M).replace(
            "mqtt:", "mqtts:"
        ),
        load_site,
    ),
    "profile": ((PROFILE_FOLDER / "sunspec.toml").read_text(), lambda path: load_profile(str(path))),
}


def mutate(text, chance):
    parts = re.split(r"(\W)", text)
    for _ in range(chance.randint(1, 4)):
        at = chance.randrange(len(parts))
        parts[at : at + chance.choice([0, 1, 1, 1, 5, 60])] = [chance.choice(chance.choice([TOKENS, parts]))]
    data = "".join(parts).encode(chance.choice(["utf-8"] * 9 + ["utf-16"]))
    return data[: chance.randrange(len(data) + 1)] if chance.random() < 0.1 else data


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", SAMPLES)
def test_a_damaged_file_raises_only_our_own_errors(tmp_path, kind):
    (text, parse) = SAMPLES[kind]
    path = tmp_path / "sample.toml"
    refused = 0
    path.write_text(text)
    parse(path)
    for seed in range(ROUNDS):
        path.write_bytes(mutate(text, random.Random(seed)))
        try:
            parse(path)
        except (InputError, SetupError):
            refused += 1
    assert 0 < refused < ROUNDS
