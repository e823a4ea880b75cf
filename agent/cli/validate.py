import json

from agent.calibration.validation import Validation, validate
from agent.cli.command_line import Arguments, Parser, note, print_table
from agent.cli.input_files import add_inverters_flag
from agent.cli.meter_data import add_sources, read_sources
from agent.errors import InputError
from agent.estimation.estimator import METHODS, Settings
from agent.estimation.replay import Replay
from agent.loads.history import Consumption
from agent.loads.series import ACTIVE, REACTIVE, is_customers, split_series
from agent.moments import iso
from agent.network.model import Network, digest
from agent.site.config import Site, load_site
from agent.site.inverters import laws_of, read_inverters
from agent.site.network import site_network
from agent.storage.database import transaction, user_database, write_meta
from agent.storage.state import VALIDATION, SavedValidation


def configure(parser: Parser) -> None:
    parser.add_argument("--method", choices=METHODS, default="learned")
    add_inverters_flag(parser)
    parser.add_argument("--json", action="store_true", help="print the scores as JSON")
    add_sources(parser)
    parser.set_defaults(run=run)


def run(arguments: Arguments) -> None:
    site = load_site(arguments.config) if arguments.config else None
    inverters = site.inverters if site else None
    if arguments.inverters is not None:
        inverters = read_inverters(arguments.inverters)
    sources = read_sources(arguments)
    data = sources.data
    readings = sources.readings
    network = sources.network
    if not data.inputs:
        raise InputError("there are no smart-meter voltages to compare with. Give --voltages, or import some.")
    power = [(series, day, values) for series, day, values in sources.records if _is_customers_power(series)]
    readings = readings.between(data.start, data.start + data.step * len(data.times))
    if not len(readings.times):
        raise InputError("there are no readings in that period. Check --from and --to.")
    history = Consumption(power, sources.zone)
    settings = Settings(method=arguments.method, laws=laws_of(inverters, network))
    replay = Replay(network, history, readings, None, settings)
    found = validate(replay, data, history.start, network.calibrated_on)
    for fault in replay.faults:
        note(f"error: {fault}")
    if site:
        _store(site, network, settings, found)
    if arguments.json:
        period = {"from": iso(found.start), "to": iso(found.end), "interval": found.step, "meter_noise": found.noise}
        scores = {"all": found.overall._asdict(), "customers": [score._asdict() for score in found.scores]}
        print(json.dumps(period | scores, indent=1))
    else:
        _print(found, data.supply.service_voltage)


def _is_customers_power(series: str) -> bool:
    if not is_customers(series):
        return False
    _, quantity = split_series(series)
    return quantity in (ACTIVE, REACTIVE)


def _store(site: Site, network: Network, settings: Settings, found: Validation) -> None:
    """For the status page. A trial of another network, method or law must not replace the result of the site's own."""
    overall = found.overall
    saved = SavedValidation(
        network=digest(network),
        method=settings.method,
        start=found.start,
        end=found.end,
        customers=len({score.customer for score in found.scores}),
        error=overall.error,
        coverage=overall.coverage,
        busbar_error=overall.busbar_error,
    )
    try:
        if saved.network != digest(site_network(site)) or settings.method != site.method:
            raise InputError("it is not for the site's own network and method.")
        if settings.laws != laws_of(site.inverters, network):
            raise InputError("it is not for the site's own law of the inverters.")
        with user_database(site.database, write=True) as db, transaction(db):
            write_meta(db, {VALIDATION: saved.model_dump()})
    except InputError as error:
        note(f"the status page will not show this result: {error}")


def _print(found: Validation, nominal_voltage: float) -> None:
    rows: list[tuple[object, ...]] = [
        ("customer", "phase", "error V", "in band %", "busbar's error V", "meter's gain %")
    ]
    for score in sorted(found.scores, key=lambda score: -score.error):
        rows.append(
            (
                score.customer,
                score.phase,
                f"{score.error:.2f}",
                f"{score.coverage:.0f}",
                f"{score.busbar_error:.2f}",
                f"{100 * score.gain:+.2f}",
            )
        )
    print_table(rows)
    overall = found.overall
    print(f"\nScored on {found.step / 60:g}-minute means from {iso(found.start)} to {iso(found.end)}.")
    print(f"Each meter's gain, and {found.noise:.2f} V of their noise, are allowed for.")
    if found.lag:
        print(f"So is their clock, which is {abs(found.lag) / 60:g} minutes {'ahead' if found.lag > 0 else 'behind'}.")
    print(
        f"The mean error is {overall.error:.2f} V, or {100 * overall.error / nominal_voltage:.3f}% of nominal. "
        f"The busbar's voltage, taken everywhere, would be off by {overall.busbar_error:.2f} V."
    )
    print(f"The 95% band holds {overall.coverage:.1f}%.")
