"""A site whose names hold HTML and a formula."""

from dataclasses import replace
from urllib.error import HTTPError
from urllib.request import Request, urlopen

from agent.simulation.feeders import demo_network
from agent.simulation.plant import Plant
from tests.support import SiteRig

SCRIPT = "<script>alert(1)</script>"
FORMULA = "=1+1"


def serve_awkward_names(tmp_path, broker, closing):
    """A gateway with its page, on a feeder whose furthest buses have awkward names."""
    network = demo_network()

    def name(bus):
        return {"23": SCRIPT, "22": FORMULA}.get(bus, bus)

    lines = tuple(replace(line, from_bus=name(line.from_bus), to_bus=name(line.to_bus)) for line in network.lines)
    customers = tuple(replace(c, bus=name(c.bus), name=name(c.bus) + c.name[-1]) for c in network.customers)
    rig = closing(
        SiteRig(tmp_path, broker, Plant(replace(network, lines=lines, customers=customers), 7, pv_share=0.5, tap=1.05))
    )
    rig.write(
        f'[areas]\nboundaries = ["14", "{FORMULA}"]\n[alarms]\nhold = 0\n'
        f'[[sensors]]\nname = "{SCRIPT}"\nbus = "{SCRIPT}"'
    )
    rig.add_history()
    rig.url = rig.serve(lambda: rig.plant.truth)
    rig.step(20)
    return rig


def fetch(url, method="GET"):
    try:
        with urlopen(Request(url, method=method), timeout=20) as reply:
            return reply.status, reply.read().decode()
    except HTTPError as error:
        with error:
            return error.code, error.read().decode()
