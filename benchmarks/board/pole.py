"""A board at its transformer: the meter, the broker, the utility's subscriber and the office's files."""

import contextlib
import time
from pathlib import Path

from agent.files.networks.native import load_network
from agent.loads.history import DAY
from agent.simulation.plant import Plant
from agent.simulation.servers import MeterServer, encode
from benchmarks.board.disks import new_card, pack_kit
from benchmarks.board.machine import BROKER_URL, METER_URL, Board
from benchmarks.rig import Mosquitto, Relay, Subscriber
from drivers.profile import load_profile

SITE_FILE = "/etc/feederlens/site.toml"


class Pole:
    def __init__(self, folder: Path, network: Path, history_days: int, stack: contextlib.ExitStack) -> None:
        self.plant = Plant(load_network(network), seed=1, tap=1.0)
        today = int(time.time() // DAY)
        office = folder / "kit"
        office.mkdir()
        (office / "network.json").write_bytes(network.read_bytes())
        self.plant.write_history(office / "history.csv", range(today - history_days, today))
        card = new_card(folder / "card.qcow2")
        kit = pack_kit(office)
        profile = load_profile("eastron-sdm630")

        self.served: list[tuple[float, dict[str, float]]] = []

        def registers() -> dict[int, int]:
            self.served.append((time.time(), self.plant.read(time.time())))
            return encode(profile, self.served[-1][1])

        meter = MeterServer({1: registers}, rtu=True)
        stack.callback(meter.close)
        broker = stack.enter_context(contextlib.closing(Mosquitto(folder)))
        self.broker = broker
        self.heard = stack.enter_context(contextlib.closing(Subscriber(broker.port)))
        self.link = stack.enter_context(contextlib.closing(Relay(broker.port)))
        self.board = stack.enter_context(contextlib.closing(Board(card, kit, meter.port, self.link.port)))

    def install(self, release: str) -> str:
        """`first` or `current`."""
        return self.board.run(f"PIP_NO_INDEX=1 PIP_FIND_LINKS=/media/wheels /media/{release}/systemd/install.sh")

    def configure(self, *, report_interval: float = 60, more: str = "") -> None:
        """The meter is given time, since an emulated processor is slow."""
        self.board.write(
            SITE_FILE,
            'site = "pole"\nnetwork = "network.json"\ndatabase = "/var/lib/feederlens/site.db"\n'
            f'[[meters]]\nprofile = "eastron-sdm630"\nurl = "{METER_URL}"\ntimeout = 5\n'
            f'[mqtt]\nurl = "{BROKER_URL}"\nreport_interval = {report_interval}\n{more}\n',
        )

    def commission(self) -> None:
        self.board.run(
            "cp /media/network.json /etc/feederlens\n"
            f"/usr/local/bin/feederlens history import /media/history.csv --config {SITE_FILE}\n"
            "systemctl enable --now feederlens"
        )

    def unit(self, setting: str, *, name: str = "feederlens") -> str:
        return self.board.run(f"systemctl show --value --property={setting} {name}")
