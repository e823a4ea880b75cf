import contextlib
import time
from pathlib import Path

from agent.cli.command_line import Arguments, Parser
from agent.errors import InputError
from agent.loads.history import DAY
from agent.service.supervision import Supervisor
from agent.simulation.feeders import demo_network
from agent.simulation.field import FILES, SmartMeters, faulty_records
from agent.simulation.plant import Plant
from agent.simulation.servers import EmbeddedBroker, MeterServer, encode
from agent.simulation.street import Street
from drivers.profile import load_profile

DAYS_OF_HISTORY = 14


def configure(parser: Parser) -> None:
    parser.add_argument("folder", type=Path, help="where to write the office's files")
    parser.add_argument("--faulty-records", action="store_true", help="with wrong phases and impedances, to calibrate")
    parser.add_argument("--meter-port", type=int, default=5020, metavar="PORT", help="on loopback; default: 5020")
    parser.add_argument("--broker-port", type=int, metavar="PORT", help="also run a broker on loopback (extra: demo)")
    parser.set_defaults(run=run)


def run(arguments: Arguments) -> None:
    folder = arguments.folder
    today = int(time.time() // DAY)
    mark = folder / ".simulated"
    if not mark.exists() and any((folder / name).exists() for name in ("lines.csv", "customers.csv", *FILES)):
        raise InputError(f"{folder} already holds tables, which would be overwritten. Choose a new folder.")
    folder.mkdir(parents=True, exist_ok=True)
    mark.touch()
    plant = Plant(demo_network(), seed=1, street=Street())
    profile = load_profile("eastron-sdm630")
    plant.write_tables(folder, records=faulty_records(plant.network, seed=1) if arguments.faulty_records else None)
    SmartMeters.of(plant, range(today - DAYS_OF_HISTORY, today), seed=1, share=1).write(folder)
    supervisor = Supervisor()
    supervisor.handle_signals()
    with contextlib.ExitStack() as stack:
        meter = MeterServer({1: lambda: encode(profile, plant.read(time.time()))}, port=arguments.meter_port)
        stack.callback(meter.close)
        if arguments.broker_port is not None:
            broker = EmbeddedBroker(port=arguments.broker_port)
            stack.callback(broker.close)
            print(f"broker at {broker.url}")
        print(f"meter at {meter.url}, unit 1; the office's files are in {folder}. Ctrl-C stops it.", flush=True)
        while not supervisor.stopping:
            supervisor.wait()
