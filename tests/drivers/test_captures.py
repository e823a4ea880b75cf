"""Register dumps of real meters, served by a real Modbus server. They are read from the shared fact sheet."""

import json
import re

import pytest

from agent.simulation.servers import MeterServer
from drivers.address import parse_address
from drivers.link import Link
from drivers.meter import Meter
from drivers.profile import load_profile
from drivers.registers import Register
from tests.support import SHARED, cli, needs_shared

pytestmark = needs_shared


def dump(number):
    text = (SHARED / "facts" / "captures.md").read_text().partition(f"**{number}. ")[2].partition("\n**")[0]
    rows = re.findall(r"^(\d+): ([0-9A-F ]+)$", text, re.MULTILINE) + re.findall(r"\| (\d+) \| `([0-9A-F ]+)`", text)
    words = {int(start) + k: int(word, 16) for start, row in rows for k, word in enumerate(row.split())}
    if base := re.search(r"Start of the map at (\d+): `(.*?)`", text):
        words |= {int(base[1]) + k: int(word, 16) for k, word in enumerate(base[2].split())}
    return words


def three(kind, *values):
    return {f"{kind}{k}": value for k, value in enumerate(values, 1)}


STATED = {
    6: (
        "schneider-pm5000",
        three("i", 109.71, 108.17, 110.21)
        | three("v", 285.05222, 285.8989, 285.61572)
        | three("p", 30689, 31398, 31710),
        three("q", -1737.3, 2133.1, -1852.6) | {"p": 93797, "frequency": 60.00688},
    ),
    7: (
        "schneider-iem3000",
        three("p", 602, 506, -1715) | three("v", 239.291, 240.943, 245.575) | three("i", 2.602, 3.612, 7.196),
        {"p": -607, "q": -973.6, "frequency": 50.065586},
    ),
    8: ("schneider-pm5000", {"i1": 2.9310603, "v1": 236.47498}, {"p1": 540.228, "q1": -434.249}),
    9: (
        "sunspec",
        three("i", 26.81, 26.67, 0) | three("v", 123, 122.9, 0.2) | three("p", 3280, 3260, 0),
        three("q", -390, -390, 0) | {"frequency": 60.01},
    ),
    10: (
        "sunspec",
        three("i", 54.47, 52.64, 53.5) | three("v", 123.2, 123.9, 124.2) | three("p", 6323, -1052, -5139),
        three("q", 2314, -6428, 4206) | {"frequency": 60.01},
    ),
}


@pytest.mark.parametrize("number", STATED)
def test_a_capture_decodes_to_its_stated_values(closing, number):
    profile, *parts = STATED[number]
    server = closing(MeterServer({1: lambda: dump(number) | ({3110: 0} if number == 8 else {})}))
    meter = Meter(
        closing(Link(parse_address(server.url))), load_profile(profile), sunspec_base=4096 if number == 10 else None
    )
    values = meter.read(extras=True)
    for name, stated in (parts[0] | parts[1]).items():
        assert values[name] == pytest.approx(stated, abs=0.5 if name[0] in "pq" else 0.0005), name
    assert ("q1" in values) == (number != 7)
    assert ("i2" in values) == (number != 8)
    if number in (6, 7):  # power factor is not used, but its register is among the stated values
        factor = Register(3083, "float32").decode(meter.link.read(1, 3, 3083, 2), 3083, low_word_first=False)
        assert factor == pytest.approx({6: 1.0018685, 7: -0.514518}[number])


def test_the_acurev_dump_draws_a_wiring_warning_and_the_others_do_not(closing):
    for number in (6, 7, 10):
        server = closing(MeterServer({1: lambda number=number: dump(number)}))
        result = cli(
            "meter", "read", "--profile", STATED[number][0], "--url", server.url, "--json", "--sunspec-base", 4096
        )
        assert list(json.loads(result.out)) == [kind + k for kind in "vipq" for k in "123"]
        assert ("paired with the wrong voltages" in result.err, "warning" in result.err) == (number == 10,) * 2
