"""`import feederlens`."""

import csv
import re
import subprocess
import sys

import numpy as np
import pytest

import feederlens
from tests.support import ROOT, cli, slow_case


@pytest.fixture(scope="module")
def inputs(case):
    network = feederlens.read_network(str(case.network_path))
    history = feederlens.read_history([case.folder / "history.csv"], network)
    return network, history, feederlens.read_readings(case.folder / "readings.csv", network)


@pytest.mark.parametrize(
    ("method", "layers", "sensors"),
    [("learned", None, None), ("learned", 2, "sensors.csv"), slow_case("paper", 2, "sensors.csv")],
)
def test_it_gives_what_the_command_writes(case, inputs, method, layers, sensors):
    result = feederlens.replay(*inputs, sensors=sensors and case.folder / sensors, method=method, layers=layers)
    flags = ["--layers", layers, "--sensors", case.folder / sensors] if sensors else []
    rows = list(csv.DictReader(cli("replay", *case.replay_flags(), "--method", method, *flags).out.splitlines()))
    width = len(result.points)
    assert result.points == [(row["bus"], int(row["phase"])) for row in rows[:width]]
    assert [f"{time}Z" for time in result.times.astype("datetime64[s]")] == [row["time"] for row in rows[::width]]
    assert result.quality == [row["quality"] for row in rows[::width]]
    for name in ("voltage", "voltage_sd", "angle"):
        written = np.array([row[name] for row in rows], float).reshape(1440, width)
        np.testing.assert_allclose(getattr(result, name), written, atol=0.00051)


def first_hours(path):
    return "".join(path.read_text().splitlines(keepends=True)[:181])


def test_its_inputs_can_be_used_again(case, inputs, tmp_path):
    (tmp_path / "readings.csv").write_text(first_hours(case.folder / "readings.csv"))
    network, history, _ = inputs
    inputs = network, history, feederlens.read_readings(tmp_path / "readings.csv", network)
    sensors = feederlens.read_sensors(case.folder / "sensors.csv")
    first, second = (feederlens.replay(*inputs, sensors=sensors) for _ in range(2))
    np.testing.assert_array_equal(first.voltage, second.voltage)
    assert first.voltage_sd.mean() < feederlens.replay(*inputs).voltage_sd.mean()


def test_without_history_the_quality_says_so(inputs):
    network, _, readings = inputs
    assert set(feederlens.replay(network, None, readings).quality) == {"degraded history-equal-shares"}


def test_what_a_reader_leaves_out_is_logged(inputs, tmp_path, caplog):
    (tmp_path / "h.csv").write_text("time,house-1,stranger\n2026-03-01 00:00,1,2\n2026-03-01 00:30,1,2\n")
    feederlens.read_history(tmp_path / "h.csv", inputs[0], timezone="Europe/Brussels", unit="kWh")
    assert "stranger" in caplog.text


@pytest.mark.parametrize(
    ("call", "said"),
    [
        (lambda n, h, r: feederlens.replay(n, h, r, method="best"), "Give one of 'learned', 'paper'"),
        (lambda n, h, r: feederlens.replay(n, h, r, layers=0), "1 or more"),
        (lambda n, h, r: feederlens.read_history("absent.csv", n), "absent.csv: cannot be read"),
        (lambda n, h, r: feederlens.read_history("h.csv", n, unit="joules"), "unit is 'joules'"),
        (lambda n, h, r: feederlens.read_readings("r.csv", n, timezone="Mars"), "not a time zone"),
    ],
)
def test_bad_input_gives_its_cause(inputs, call, said):
    with pytest.raises(feederlens.InputError, match=said):
        call(*inputs)


def test_arguments_in_the_wrong_order_are_named(inputs):
    network, history, readings = inputs
    with pytest.raises(TypeError, match="history is a Readings"):
        feederlens.replay(network, readings, history)


def test_every_public_name_is_documented():
    page = (ROOT / "docs" / "python.md").read_text()
    assert [name for name in feederlens.__all__ if not re.search(rf"`{name}\b", page)] == []


def test_the_example_plots_a_replay(case, tmp_path):
    files = [case.network_path, case.folder / "history.csv", case.folder / "readings.csv", tmp_path / "plot.png"]
    subprocess.run([sys.executable, ROOT / "examples" / "plot_replay.py", *files], check=True)
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")


def test_a_sensors_file_is_read_in_the_zone_of_the_readings(case, inputs, tmp_path, caplog):
    network, history, _ = inputs
    for name in ("readings.csv", "sensors.csv"):
        (tmp_path / name).write_text(first_hours(case.folder / name).replace("Z,", ","))
    readings = feederlens.read_readings(tmp_path / "readings.csv", network, timezone="America/Chicago")
    sensors = feederlens.read_sensors(tmp_path / "sensors.csv", timezone="America/Chicago")
    by_path, by_reader = (
        feederlens.replay(network, history, readings, sensors=s) for s in (tmp_path / "sensors.csv", sensors)
    )
    np.testing.assert_array_equal(by_path.voltage, by_reader.voltage)
    (tmp_path / "old.csv").write_text((case.folder / "sensors.csv").read_text().replace("2026-", "2025-"))
    feederlens.replay(*inputs, sensors=tmp_path / "old.csv")
    assert "so they are not used" in caplog.text
