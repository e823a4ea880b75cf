"""Build from a site file everything that can fail through the user's input, before anything is started."""

import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from agent.errors import InputError, some
from agent.estimation.estimator import Estimator, Settings
from agent.files.rules import Rule, find_rule
from agent.measurements.reading import PHASES, TRANSFORMER
from agent.messaging.broker import Broker
from agent.moments import find_zone
from agent.network.model import Network
from agent.network.supply import Supply
from agent.site.config import BrokerConfig, MeterConfig, SensorConfig, Site
from agent.site.inverters import laws_of
from agent.site.network import in_file, in_use, site_network
from drivers.address import Address, parse_address
from drivers.errors import SetupError
from drivers.link import Link
from drivers.meter import Meter
from drivers.profile import load_profile
from drivers.wiring import Wiring

_Part = BrokerConfig | MeterConfig | SensorConfig | str  # the last is an agent's area


def build_estimator(site: Site, network: Network) -> Estimator:
    settings = Settings(
        method=site.method,
        layers=site.areas.layers,
        boundaries=site.areas.boundaries,
        places=site.places,
        sensed_buses=True,
        interval=site.interval,
        zone=find_zone(site.timezone),
        voltage_sd=site.transformer_meter.voltage_sd,
        laws=laws_of(site.inverters, network),
    )
    estimator = Estimator(network, settings)
    areas = [area.name for area in estimator.subareas]
    if unknown := [name for name in site.areas.agents if name not in areas]:
        raise InputError(
            f"areas.agents: there is no area {some(unknown)}. The areas are: {some(areas, most=30) or 'none'}."
        )
    return estimator


def site_rule(site: Site, network_voltage: float) -> Rule:
    """`network_voltage` is that of ordinary customers."""
    alarms = site.alarms
    own = {"under": alarms.under, "over": alarms.over, "unbalance_percent": alarms.unbalance_percent}
    return find_rule(alarms.rule, network_voltage, nominal_voltage=alarms.nominal_voltage, **own)


def build_meter(config: MeterConfig, link: Link, folder: Path, *, supply: Supply | None = None) -> Meter:
    try:
        profile = load_profile(config.profile, folder=folder)
    except SetupError as error:
        raise InputError(str(error)) from None
    order = (*config.phase_order, *PHASES[len(config.phase_order) :])
    wiring = Wiring(
        ct_ratio=config.ct_ratio,
        vt_ratio=config.vt_ratio,
        reversed_cts=config.reversed_cts,
        phase_order=order,
        phases=supply.phases if supply else PHASES,
    )
    return Meter(
        link,
        profile,
        unit=config.unit,
        wiring=wiring,
        word_order=config.word_order,
        sunspec_base=config.sunspec_base,
        timeout=config.timeout,
        three_wire=bool(supply and not supply.neutral),
    )


def build_meters(
    configs: Sequence[MeterConfig], folder: Path, *, supply: Supply | None = None, agent: bool = False
) -> dict[str, Meter]:
    """Meters by the name of their place, the transformer's first. Those at one address share one link."""
    links: dict[tuple[str, int], Link] = {}
    meters = {}
    for config in sorted(configs, key=lambda config: config.place is not None):
        address: Address = parse_address(config.url)
        link = links.setdefault((address.host, address.port), Link(address))
        if link.address != address:
            raise InputError(f"the meters on {address} have different line settings. Give them the same url.")
        name = config.name
        if not agent:
            name = config.place.name if config.place else None
        meters[name or TRANSFORMER] = build_meter(config, link, folder, supply=supply)
    return meters


@dataclass(frozen=True)
class Assembly:
    site: Site
    whole_site: Site  # with the parts that are left out
    estimator: Estimator
    meters: dict[str, Meter]
    rule: Rule
    broker: Broker
    local_broker: Broker | None
    left_out: Mapping[str, str] = field(default_factory=dict)  # optional parts, each with the cause
    network_pushed: float | None = None  # when, if it was


def assemble(site: Site, *, network: Network | None = None) -> Assembly:
    estimator = build_estimator(site, network or site_network(site))
    supply = estimator.feeder.supply
    return Assembly(
        site=site,
        whole_site=site,
        estimator=estimator,
        meters=build_meters(site.meters, site.folder, supply=supply),
        rule=site_rule(site, supply.service_voltage),
        broker=site.mqtt.resolve(),
        local_broker=site.mqtt.local.resolve() if site.mqtt.local else None,
    )


def assemble_gateway(site: Site) -> Assembly:
    """If a pushed network no longer works, as after a change of the site file, the site's own stands in."""
    found = in_use(site)
    try:
        return replace(assemble_what_works(site, found.parsed()), network_pushed=found.pushed)
    except InputError as error:
        if found.pushed is None:
            raise
        own = assemble_what_works(site, in_file(site).parsed())
        return replace(own, left_out={**own.left_out, "pushed network": f"{site.network} stands in for it: {error}"})


def assemble_what_works(site: Site, network: Network) -> Assembly:
    """Leave out a sensor, a further meter, an agent or a local broker that cannot be set up, and measure without it."""
    with contextlib.suppress(InputError):
        return assemble(site, network=network)
    local = [site.mqtt.local] if site.mqtt.local else []
    further_meters = [meter for meter in site.meters if meter.place]
    optional: list[_Part] = [*local, *further_meters, *site.sensors, *site.areas.agents]
    left_out: dict[str, str] = {}

    def with_working(kept: list[_Part], parts: list[_Part]) -> list[_Part]:
        """`kept`, and those of `parts` that work beside them. Halving finds a few bad ones among many in few tries."""
        try:
            assemble(_with_only(site, kept + parts), network=network)
        except InputError as error:
            if len(parts) > 1:
                half = len(parts) // 2
                kept = with_working(kept, parts[:half])
                return with_working(kept, parts[half:])
            left_out[_name(parts[0])] = str(error)
            return kept
        return kept + parts

    assemble(_with_only(site, []), network=network)  # the rest is not optional
    working = with_working([], optional)
    assembly = assemble(_with_only(site, working), network=network)
    return replace(assembly, whole_site=site, left_out=left_out)


def _with_only(site: Site, parts: list[_Part]) -> Site:
    meters = tuple(meter for meter in site.meters if meter.place is None or meter in parts)
    sensors = tuple(sensor for sensor in site.sensors if sensor in parts)
    mqtt = site.mqtt
    if mqtt.local is not None and mqtt.local not in parts:
        mqtt = mqtt.model_copy(update={"local": None})
        # Without the local broker, customers' profiles must not go to the other one in its place.
        areas = site.areas.model_copy(update={"agents": (), "publish": "agents"})
    else:
        agents = tuple(name for name in site.areas.agents if name in parts)
        areas = site.areas.model_copy(update={"agents": agents})
    return site.model_copy(update={"meters": meters, "sensors": sensors, "areas": areas, "mqtt": mqtt})


def _name(part: _Part) -> str:
    if isinstance(part, MeterConfig):
        return f"meter {part.place.name if part.place else None}"
    if isinstance(part, SensorConfig):
        return f"sensor {part.name}"
    if isinstance(part, str):
        return f"agent {part}"
    return "local broker"
