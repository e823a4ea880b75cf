"""Thirty days on a fake clock, in a process of its own so that its memory can be measured."""

import json
import sys
from pathlib import Path

import psutil

from benchmarks.rig import Mosquitto
from tests.support import SiteRig

folder = Path(sys.argv[1])
interval = int(sys.argv[2])
cap = 24 if interval < 60 else 1.5
broker = Mosquitto(folder)
rig = SiteRig(folder, broker)
try:
    rig.heard.close()
    midnight = rig.time.wall - rig.time.wall % 86400
    day = [rig.plant.read(midnight + 60 * minute) for minute in range(1440)]
    rig.values = lambda: {
        name: value * (1 + rig.time.wall % 7 / 1e4) for name, value in day[int(rig.time.wall // 60 % 1440)].items()
    }
    rig.write(f"[storage]\nmax_megabytes = {cap}", interval=interval, report=max(interval, 60))
    rig.add_history()
    store = rig.start().store
    memory = []
    largest = 0
    outages = 0
    for number in range(30):
        if number % 7 == 3:
            broker.close()
            outages += 1
        if number % 7 == 5:
            rig.meter.close()
        for hour in range(24):
            rig.step(3600 // interval)
            if number % 7 == 5 and hour == 2:
                rig.meter = rig.start_meter(rig.meter.port)
        if number % 7 == 3:
            broker.start()
        while rig.gateway.learner.thread:  # each day is measured at rest, and not halfway through learning
            rig.gateway.learner.thread.join()
            rig.step()
        rig.until(lambda: not store.backlog, 120)
        memory.append(psutil.Process().memory_info().rss / 2**20)
        largest = max(largest, rig.database.stat().st_size / 2**20)
    sizes = {"growth_mib": max(memory) - memory[0], "file_mib": largest, "cap_mib": cap}
    print(json.dumps(sizes | {"backlog": store.backlog, "dropped": store.dropped, "outages": outages}))
finally:
    rig.close()
    broker.close()
