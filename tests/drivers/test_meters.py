import json
import struct
from itertools import pairwise

import pytest

from agent.simulation.servers import MeterServer, encode
from drivers.address import parse_address
from drivers.errors import MeterError, SetupError
from drivers.link import Link
from drivers.meter import Meter
from drivers.profile import load_profile, profile_names
from drivers.wiring import Wiring
from tests.support import SDM630, cli

VALUES = {"v1": 230.1, "v2": 231.2, "v3": 229.3, "i1": 45.5, "i2": 20.1, "i3": 9.9}
VALUES |= {"p1": 10000, "p2": 4400, "p3": -2100, "q1": 3100, "q2": 1500, "q3": 860}
PLAIN = [name for name in profile_names() if name != "sunspec"]


@pytest.fixture
def serve(closing):
    def serve(words, profile, rtu=False, **settings):
        server = closing(MeterServer({1: lambda: words}, rtu=rtu))
        return server, Meter(closing(Link(parse_address(server.url))), load_profile(profile), **settings)

    return serve


@pytest.mark.parametrize("rtu", [False, True])
@pytest.mark.parametrize("name", PLAIN)
def test_each_profile_is_read_in_few_blocks_within_its_limit_and_only_with_reads(serve, name, rtu):
    server, meter = serve(encode(load_profile(name), VALUES), name, rtu)
    expected = VALUES
    if name == "schneider-iem3000":
        expected = {key: value for key, value in VALUES.items() if key[0] != "q"} | {"q": 5460}
    if name in ("eastron-sdm120", "eastron-sdm230"):
        expected = {key: value for key, value in VALUES.items() if key[1] == "1"}
    assert meter.read() == pytest.approx(expected, rel=1e-6)
    assert len(meter._blocks) <= (3 if meter.profile.max_registers > 10 else 4)
    assert max(map(len, meter._blocks)) <= meter.profile.max_registers
    assert all(len(a) != len(b) for a, b in pairwise(meter._blocks))
    assert server.functions == {meter.profile.function}
    assert meter.profile.source


@pytest.mark.parametrize(
    ("name", "at", "words", "key", "value"),
    [
        ("eastron-sdm630", 0, (0x4366, 0x3334), "v1", 230.2),
        ("gavazzi-em340", 0, (0x091B, 0x0000), "v1", 233.1),
        ("gavazzi-em340", 12, (0xD8F0, 0xFFFF), "i1", 10.0),  # an export's current is negative
        ("gavazzi-em340", 20, (0xFFFF, 0x7FFF), "p2", None),
        ("abb-b23", 0x5B18, (0xFFFF, 0xFC18), "p2", -10.0),
        ("abb-b23", 0x5B1E, (0x7FFF, 0xFFFF), "q1", None),
        ("abb-b23", 0x5B04, (0xFFFF, 0xFFFF), "v3", None),
        ("socomec-diris", 50544, (0, 123), "p1", 1230),
        ("siemens-pac", 27, (0x447A, 0), "p2", 1000),
        ("janitza-umg", 19040, (0xC2C8, 0), "q3", -100),
        ("schneider-pm5000", 3061, (0x8000, 0x8000), "q1", None),
        ("schneider-pm5000", 3053, (0xFFC0, 0), "p1", None),
    ],
)
def test_raw_words_decode_as_the_manuals_say(serve, name, at, words, key, value):
    _, meter = serve(encode(load_profile(name), VALUES) | dict(enumerate(words, at)), name)
    assert meter.read().get(key) == (value and pytest.approx(value))


def sunspec(model, body, common=66):
    words = [0x5375, 0x6E53, 1, common, *[0] * common, 64001, 3, 0, 0, 0, model, len(body), *body, 0xFFFF, 0]
    return dict(enumerate(words, 40000))


def test_sunspec_213_is_found_by_following_the_chain(serve):
    body = [0x7FC0, 0] * 62
    for first, kind in ((4, "i"), (12, "v"), (30, "p")):
        body[first - 2 : first + 4] = struct.unpack(">6H", struct.pack(">3f", *(VALUES[kind + k] for k in "123")))
    assert serve(sunspec(213, body), "sunspec")[1].read() == pytest.approx(
        {k: v for k, v in VALUES.items() if k[0] != "q"}
    )


def test_a_sunspec_split_phase_meter_gives_its_two_legs(serve):
    body = [0x7FC0, 0] * 62
    body[10:14] = struct.unpack(">4H", struct.pack(">2f", 121.5, 120.5))
    assert serve(sunspec(212, body), "sunspec")[1].read() == {"v1": 121.5, "v2": 120.5}


def test_a_total_is_turned_round_with_the_cts_that_the_supply_uses():
    assert Wiring(reversed_cts=(1, 2), phases=(1, 2)).apply({"p": -5.0}) == {"p": 5.0}
    assert Wiring(reversed_cts=(1, 2)).apply({"p": -5.0}) == {}


def test_a_sunspec_exponent_is_read_with_its_values_each_time(serve):
    body = [0x8000] * 105
    body[17] = 123
    body[20] = 1
    words = sunspec(203, body, common=65)
    _, meter = serve(words, "sunspec")
    assert meter.read() == {"p1": 1230}
    words[40000 + 74 + 22] = 0xFFFF
    meter.link.read(1, 3, 40000, 2)  # the server takes up new words when its first register is read
    assert meter.read() == {"p1": pytest.approx(12.3)}


@pytest.mark.parametrize("profile", ["sunspec", "eastron-sdm630"])
def test_a_converter_that_answers_everything_with_zeros_is_refused(serve, profile):
    server, _ = serve({0: 0, 50100: 0}, profile)
    result = cli("meter", "read", "--profile", profile, "--url", server.url)
    assert result.status == 1
    assert result.out == ""
    assert "no SunSpec marker" in result.err or "every value is zero" in result.err
    assert "no unit gave plausible values" in cli("meter", "scan", "--url", server.url, "--units", "1").err


@pytest.mark.parametrize("name", PLAIN)
def test_scan_finds_the_unit_and_profile(closing, name):
    server = closing(MeterServer({3: lambda: encode(load_profile(name), VALUES)}))
    found = [
        line.split()[:2] for line in cli("meter", "scan", "--url", server.url, "--units", "2-3").out.splitlines()[1:]
    ]
    assert ["3", name] in found
    assert {profile.split("-")[0] for _, profile in found} == {name.split("-")[0]}


def test_a_swapped_word_order_is_diagnosed(serve):
    server, _ = serve(encode(SDM630.model_copy(update={"word_order": "low-first"}), VALUES), "eastron-sdm630")
    read = "meter", "read", "--profile", "eastron-sdm630", "--url", server.url, "--json"
    assert 'word_order = "low-first"' in cli(*read).err
    assert json.loads(cli(*read, "--word-order", "low-first").out) == pytest.approx(VALUES)


def test_ratios_reversed_cts_and_phase_order_are_applied():
    wiring = Wiring(ct_ratio=40, vt_ratio=2, reversed_cts=(1,), phase_order=(3, 1, 2))
    given = {"v1": 115, "i1": 2, "p1": -200, "q1": -50, "p2": 100, "v12": 200, "q": 70}
    assert wiring.apply(given) == {"v3": 230, "i3": 80, "p3": 16000, "q3": 4000, "p1": 8000, "v31": 400}


def test_a_users_own_profile_needs_no_code(serve, tmp_path):
    path = tmp_path / "mine.toml"
    head = 'title = "Mine"\nsource = "its manual"\nfunction = 3\n[registers]\n'
    path.write_text(head + 'line_voltage = { address = [10, 11, 12], type = "uint16", scale = 0.1 }\n', "utf-8-sig")
    assert serve({10: 4000, 11: 4010, 12: 3990}, str(path))[1].read() == pytest.approx(
        {"v12": 400, "v23": 401, "v31": 399}
    )
    path.write_text(head + "voltage = { address = [1, 2, 3, 4] }\n")
    with pytest.raises(SetupError, match="voltage needs an address for each element, and 3 at most"):
        load_profile(str(path))


def test_an_exception_reply_is_put_in_words(serve):
    with pytest.raises(MeterError, match="has no such registers"):
        serve({0: 1, 1: 1}, "janitza-umg")[1].read()


@pytest.mark.parametrize(
    "url", ["", "http://x", "tcp://", "tcp://h:x", "rtu://dev/tty", "rtu:///d?baud=fast", "tcp://h?baud=1"]
)
def test_a_bad_url_says_what_to_write(url):
    with pytest.raises(SetupError, match=r"Write it as|Use the meter's|take baud"):
        parse_address(url)
