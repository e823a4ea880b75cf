"""The keywords of the Python interface's readers reach the files, and its result has the manual's form."""

import numpy as np
import pytest

import feederlens
from agent.simulation.feeders import demo_network

NETWORK = demo_network()
PLAIN_READINGS = "time,v1,v2,v3,p1,p2,p3\n" + "".join(
    f"2026-03-04T18:0{k}:00Z,23{k}.5,231,232,12500,11000,900{k}\n" for k in range(3)
)


def replayed(folder, readings=PLAIN_READINGS, history=None, **keywords):
    (folder / "readings.csv").write_bytes(readings.encode(keywords.get("encoding", "utf-8")))
    return feederlens.replay(NETWORK, history, feederlens.read_readings(folder / "readings.csv", NETWORK, **keywords))


def test_times_are_utc_and_the_busbars_phase_1_is_at_zero_degrees(tmp_path):
    result = replayed(tmp_path)
    busbar = [result.points.index((NETWORK.busbar, phase)) for phase in (1, 2, 3)]
    assert result.times[1] == np.datetime64("2026-03-04T18:01:00")
    assert result.voltage[1, busbar] == pytest.approx([231.5, 231, 232], abs=0.01)
    assert result.angle[1, busbar] == pytest.approx([0, -120, 120], abs=0.01)
    assert set(result.points) >= {(customer.bus, phase) for customer in NETWORK.customers for phase in customer.phases}


def test_the_keywords_for_readings(tmp_path):
    foreign = "time;Süd;v2;v3;p1;p2;p3;q1\n" + "".join(
        f"04/03/2026 19:0{k};23{k},5;231;232;12,5;11;9,00{k};77\n" for k in range(3)
    )
    result = replayed(
        tmp_path,
        foreign,
        timezone="Europe/Brussels",
        date_order="dmy",
        decimal=",",
        encoding="cp850",
        power_unit="kW",
        channel={"v1": "Süd"},
        ignore_column=["q1"],
    )
    plain = replayed(tmp_path)
    np.testing.assert_array_equal(result.times, plain.times)
    np.testing.assert_allclose(result.voltage, plain.voltage, atol=1e-3)


def test_the_keywords_for_history(tmp_path):
    """The same day is given as kW at the start of each hour, and as a register in Wh under a meter's id."""
    kilowatts = 1 + np.arange(24) % 5
    starts = np.datetime64("2026-03-03T00:00") + np.arange(25) * np.timedelta64(1, "h")
    register = 1000 * np.cumsum([5000, *kilowatts])

    def voltage(heading, times, values, **keywords):
        rows = "".join(f"{time}Z,{value}\n" for time, value in zip(times, values, strict=True))
        (tmp_path / "history.csv").write_text(f"time,{heading}\n{rows}")
        return replayed(
            tmp_path, history=feederlens.read_history(tmp_path / "history.csv", NETWORK, **keywords)
        ).voltage

    (tmp_path / "map.csv").write_text("meter,customer\nm7,house-23a\n")
    plain = voltage("house-23a", starts[:-1], kilowatts, unit="kW")
    mapped = voltage("m7", starts, register, unit="Wh", cumulative=True, map=tmp_path / "map.csv")
    stamped_at_the_end = voltage("house-23a", starts[1:], kilowatts, unit="kW", stamp="end", interval=60)
    assert np.abs(plain - replayed(tmp_path).voltage).max() > 0.01
    np.testing.assert_allclose(mapped, plain, atol=1e-3)
    np.testing.assert_allclose(stamped_at_the_end, plain, atol=1e-3)
