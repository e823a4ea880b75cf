"""Print each site's worst voltage as its records arrive: python worst_voltage.py [HOST [PORT]]"""

import json
import sys
from typing import Any

import paho.mqtt.client as mqtt
from paho.mqtt.enums import CallbackAPIVersion

NOMINAL = 230.0  # volts
BAND = 1.96  # standard deviations, for 95%


def on_message(_client: mqtt.Client, _userdata: Any, message: mqtt.MQTTMessage) -> None:
    record = json.loads(message.payload)
    site = message.topic.split("/")[1]
    extremes = [(point[end], point) for point in record["voltages"] for end in ("lowest", "highest")]
    volts, point = max(extremes, key=lambda pair: abs(pair[0] - NOMINAL))
    place = f"bus {point['bus']} phase {point['phase']}"
    state = record["quality"]["state"]
    print(f"{site} #{record['seq']}: {volts:.1f} ± {BAND * point['sd']:.1f} V at {place} ({state})", flush=True)


def on_connect(client: mqtt.Client, *_: Any) -> None:
    client.subscribe("feederlens/+/estimate", qos=1)


if __name__ == "__main__":
    host = sys.argv[1] if len(sys.argv) > 1 else "127.0.0.1"
    port = int(sys.argv[2]) if len(sys.argv) > 2 else 1883
    client = mqtt.Client(CallbackAPIVersion.VERSION2)
    client.on_connect = on_connect
    client.on_message = on_message
    client.connect(host, port)
    client.loop_forever()
