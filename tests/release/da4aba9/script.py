"""A user's script against `import feederlens`, with every public name and keyword: python script.py FOLDER"""

import json
import sys
from pathlib import Path

import feederlens

folder = Path(sys.argv[1])
local = {"timezone": "Europe/Brussels", "date_order": "dmy", "decimal": ",", "encoding": "cp1252"}

network = feederlens.read_network(folder / "calibrated.json")
history = feederlens.read_history([folder / "history.csv.gz"], network)
portal = feederlens.read_history(
    str(folder / "portal.csv"), network, layout=folder / "portal.toml", map=folder / "meters.csv"
)
register = feederlens.read_history(
    folder / "register.csv", network, meter="house-0", unit="kWh", interval=30, stamp="end", cumulative=True, **local
)
readings = feederlens.read_readings(
    folder / "logger.csv", network, power_unit="kW", channel={"v1": "Foltedd 1"}, ignore_column=["Multiplier"], **local
)
sensors = feederlens.read_sensors(folder / "sensors.csv", ignore_column=["Multiplier"], **local)

assert isinstance(feederlens.__version__, str)
assert isinstance(network, feederlens.Network)
assert isinstance(history, feederlens.History)
assert isinstance(readings, feederlens.Readings)
assert isinstance(sensors, feederlens.Sensors)

results = {
    "plain": feederlens.replay(network, history, readings),
    "sensors": feederlens.replay(network, history, readings, sensors=sensors, method="learned", layers=2),
    "sensors-by-path": feederlens.replay(network, history, readings, sensors=folder / "sensors-plain.csv"),
    "paper": feederlens.replay(network, history, readings, method="paper", layers=1),
    "layout": feederlens.replay(network, portal, readings),
    "register": feederlens.replay(network, register, readings),
    "no-history": feederlens.replay(network, None, readings),
}

errors = []
for attempt in (lambda: feederlens.read_network(folder / "absent.json"), lambda: feederlens.replay(network, "", None)):
    try:
        attempt()
    except feederlens.InputError:
        errors.append("InputError")
    except TypeError:
        errors.append("TypeError")

output = {
    "network": {
        "name": network.name,
        "busbar": network.busbar,
        "nominal_voltage": network.nominal_voltage,
        "customers": [[customer.name, customer.bus, list(customer.phases)] for customer in network.customers],
    },
    "errors": errors,
    "results": {},
}
for name, result in results.items():
    assert isinstance(result, feederlens.Result)
    output["results"][name] = {
        "times": result.times.astype("datetime64[s]").astype(str).tolist(),
        "points": result.points,
        "voltage": result.voltage.round(3).tolist(),
        "voltage_sd": result.voltage_sd.round(3).tolist(),
        "angle": result.angle.round(2).tolist(),
        "quality": result.quality,
    }
print(json.dumps(output))
