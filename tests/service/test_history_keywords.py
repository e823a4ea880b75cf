"""The keywords `layout` and `meter` of `feederlens.read_history`."""

import numpy as np
import pytest

import feederlens
from agent.simulation.feeders import demo_network

NETWORK = demo_network()
HOURS = np.datetime64("2026-03-03T00:00") + np.arange(25) * np.timedelta64(1, "h")
KILOWATTS = 1 + np.arange(24) % 5


@pytest.fixture
def voltage(tmp_path):
    """Replays a reading with a day of history, which has these headings and times."""
    (tmp_path / "readings.csv").write_text(
        "time,v1,v2,v3,p1,p2,p3\n2026-03-04T18:00:00Z,230,231,232,12500,11000,9000\n"
    )
    readings = feederlens.read_readings(tmp_path / "readings.csv", NETWORK)
    without_history = feederlens.replay(NETWORK, None, readings).voltage

    def voltage(headings, times, **keywords):
        rows = "".join(f"{time}Z,{value}\n" for time, value in zip(times, KILOWATTS, strict=True))
        (tmp_path / "history.csv").write_text(f"{headings}\n{rows}")
        history = feederlens.read_history(tmp_path / "history.csv", NETWORK, **keywords)
        found = feederlens.replay(NETWORK, history, readings).voltage
        assert np.abs(found - without_history).max() > 0.01
        return found

    return voltage


def test_meter_says_whose_history_a_file_holds(voltage):
    named_in_the_file = voltage("time,house-23a", HOURS[:-1], unit="kW")
    named_by_the_keyword = voltage("time,kW", HOURS[:-1], meter="house-23a")
    np.testing.assert_allclose(named_by_the_keyword, named_in_the_file, atol=1e-6)


def test_a_layout_stands_for_the_keys_that_it_holds(tmp_path, voltage):
    layout = tmp_path / "portal.toml"
    layout.write_text('time_column = ["Amser"]\nunit = "kw"\nstamp = "end"\n')
    plain = voltage("time,house-23a", HOURS[:-1], unit="kW")
    np.testing.assert_allclose(voltage("Amser,house-23a", HOURS[1:], layout=layout), plain, atol=1e-6)
