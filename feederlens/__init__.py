"""Estimate the voltages of a low-voltage feeder from recorded readings.

    network = feederlens.read_network("network.json")
    history = feederlens.read_history(["history.csv"], network)
    readings = feederlens.read_readings("readings.csv", network)
    result = feederlens.replay(network, history, readings)

The names in `__all__` are the public interface, and docs/python.md describes them.
"""

from agent import __version__
from agent.errors import InputError
from agent.interface import Result, read_history, read_network, read_readings, read_sensors, replay
from agent.loads.history import Consumption as History
from agent.measurements.series import Readings, Sensors
from agent.network.model import Network

__all__ = [
    "History",
    "InputError",
    "Network",
    "Readings",
    "Result",
    "Sensors",
    "__version__",
    "read_history",
    "read_network",
    "read_readings",
    "read_sensors",
    "replay",
]
