"""Build from a site file everything that can fail through the user's input, before anything is started."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from agent.errors import InputError, some
from agent.estimation.estimator import Estimator, Settings
from agent.files.networks.native import load_network
from agent.files.rules import Rule, find_rule
from agent.measurements.reading import PHASES, TRANSFORMER
from agent.messaging.broker import Broker
from agent.moments import find_zone
from agent.network.model import Network
from agent.network.supply import Supply
from agent.site.config import MeterConfig, Site
from drivers.address import Address, parse_address
from drivers.errors import SetupError
from drivers.link import Link
from drivers.meter import Meter
from drivers.profile import load_profile
from drivers.wiring import Wiring


def build_estimator(site: Site, network: Network | None = None) -> Estimator:
    settings = Settings(
        method=site.method,
        layers=site.areas.layers,
        boundaries=site.areas.boundaries,
        places=site.places,
        interval=site.interval,
        zone=find_zone(site.timezone),
        voltage_sd=site.transformer_meter.voltage_sd,
    )
    estimator = Estimator(network or load_network(site.network), settings)
    areas = [area.name for area in estimator.subareas]
    if unknown := [name for name in site.areas.agents if name not in areas]:
        raise InputError(f"areas.agents: there is no area {some(unknown)}. The areas are: {some(areas, 30) or 'none'}.")
    return estimator


def site_rule(site: Site, network_voltage: float) -> Rule:
    """`network_voltage` is that of ordinary customers."""
    alarms = site.alarms
    own = {"under": alarms.under, "over": alarms.over, "unbalance_percent": alarms.unbalance_percent}
    return find_rule(alarms.rule, network_voltage, alarms.nominal_voltage, **own)


def build_meter(config: MeterConfig, link: Link, folder: Path, supply: Supply | None = None) -> Meter:
    try:
        profile = load_profile(config.profile, folder)
    except SetupError as error:
        raise InputError(str(error)) from None
    order = (*config.phase_order, *PHASES[len(config.phase_order) :])
    wiring = Wiring(config.ct_ratio, config.vt_ratio, config.reversed_cts, order, supply.phases if supply else PHASES)
    settings = config.word_order, config.sunspec_base, config.timeout
    return Meter(link, profile, config.unit, wiring, *settings, three_wire=bool(supply and not supply.neutral))


def build_meters(
    configs: Sequence[MeterConfig], folder: Path, supply: Supply | None = None, agent: bool = False
) -> dict[str, Meter]:
    """Meters by the name of their place, the transformer's first. Those at one address share one link."""
    links: dict[tuple[str, int], Link] = {}
    meters = {}
    for config in sorted(configs, key=lambda config: config.place is not None):
        address: Address = parse_address(config.url)
        link = links.setdefault((address.host, address.port), Link(address))
        if link.address != address:
            raise InputError(f"the meters on {address} have different line settings. Give them the same url.")
        name = config.name if agent else config.place and config.place.name
        meters[name or TRANSFORMER] = build_meter(config, link, folder, supply)
    return meters


@dataclass(frozen=True)
class Assembly:
    site: Site
    estimator: Estimator
    meters: dict[str, Meter]
    rule: Rule
    broker: Broker
    local_broker: Broker | None


def assemble(site: Site) -> Assembly:
    estimator = build_estimator(site)
    return Assembly(
        site,
        estimator,
        build_meters(site.meters, site.folder, estimator.feeder.supply),
        site_rule(site, estimator.feeder.supply.service_voltage),
        site.mqtt.resolve(),
        site.mqtt.local.resolve() if site.mqtt.local else None,
    )
