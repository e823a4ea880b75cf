"""Try every part of a site, and report each problem with its remedy."""

import contextlib
import os
import shutil
import socket
import sqlite3
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from agent.commissioning.broker import Traffic, monthly, obstacles, traffic
from agent.commissioning.cts import Level, judge_cts, plain_ct_faults
from agent.commissioning.wiring import on_supply, wiring_faults
from agent.errors import InputError, some
from agent.estimation.estimator import Estimator, Trained
from agent.files.validation import describe
from agent.loads.history import OLD_AFTER_DAYS, History, LocalTime
from agent.measurements.reading import TRANSFORMER
from agent.messaging.connection import connected
from agent.messaging.payloads import StoredHealth
from agent.moments import find_zone, iso
from agent.network.model import Customer
from agent.network.plausible import doubt_without_history, impedance_doubt
from agent.quality import DOUBTS, Flag
from agent.service.clock import EARLIEST
from agent.service.connections import push_subscriptions
from agent.service.health import ON_ONE
from agent.service.inbox import subscriptions
from agent.site.assembly import build_estimator, build_meter, site_rule
from agent.site.config import BrokerConfig, MeterConfig, Site, read_toml, split_listen
from agent.site.history import load_history, mismatches, no_history
from agent.site.network import in_use
from agent.storage.database import open_reader, read_meta, verify
from agent.storage.lock import gateway_running
from drivers.address import parse_address
from drivers.errors import MeterError
from drivers.link import Link
from drivers.meter import Meter
from drivers.scan import implausible
from drivers.wiring import Values

Q_LEADING = (
    "Q is leading, by {:.1f} kvar, where most loads lag. Compare with the meter's display: if that shows it as "
    "inductive, copy its profile and turn the sign of the scale for Q."
)
LEAST_FREE_MEBIBYTES = 100
METER_HELD = "A running gateway may be holding the meter's only connection: stop it first"


def believable(meter: Meter, *, extras: bool = False) -> Values:
    """Read once. Values that no live meter would give are an error, which says if the other word order mends them."""
    values = meter.read(extras=extras)
    if reason := implausible(values):
        other = meter.other_word_order
        with contextlib.suppress(MeterError):
            if not implausible(replace(meter, word_order=other).read()):
                raise InputError(f'{reason}, but they fit in the other word order. Set word_order = "{other}"')
        raise InputError(
            f"the reply is not believable: {reason}. Check the profile and unit with: feederlens meter scan"
        )
    return values


def _total(values: Values, kind: str) -> float:
    """Of P or of Q."""
    return sum(values.get(f"{kind}{phase}", 0) for phase in "123") or values.get(kind, 0.0)


def _remove_key(data: Any, location: tuple[int | str, ...]) -> None:
    """Take a key out of nested tables, if it is there."""
    with contextlib.suppress(LookupError, TypeError, ValueError):
        *steps, last = location
        for step in steps:
            data = data[step]
        del data[last]


@dataclass
class Inspection:
    path: Path
    show: Callable[[Level, str, str], object]
    problems: int = 0
    _estimator: Estimator | None = field(default=None, init=False)
    _history: History | None = field(default=None, init=False)
    _trained: Trained | None = field(default=None, init=False)

    def _say(self, level: Level, part: str, text: str) -> None:
        if level == "PROBLEM":
            self.problems += 1
        self.show(level, part, text)

    @contextlib.contextmanager
    def _trying(self, part: str) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            self._say("PROBLEM", part, str(error))

    def run(self) -> None:
        site = None
        with self._trying("site file"):
            site = self._site()
        if site is None:
            return
        self._running = gateway_running(site.database)
        if time.time() < EARLIEST:
            self._say("PROBLEM", "clock", "it is not set. Turn on time synchronisation: timedatectl set-ntp true")
        for part, check in (
            ("network", self._network),
            ("database", self._database),
            ("network", self._impedances),
            ("web", self._web),
        ):
            with self._trying(part):
                check(site)
        for config in site.meters:
            part = f"meter {config.place.name}" if config.place else "meter"
            with self._trying(part):
                self._meter(site, config, part)
        sent: list[Traffic] = []
        with self._trying("estimator"):
            sent = self._traffic(site)
        for part, broker in (("broker", site.mqtt), ("local broker", site.mqtt.local)):
            with self._trying(part):
                if broker:
                    self._broker(site, broker, part, sent)

    def _site(self) -> Site | None:
        """Faulty keys are reported and set aside, so that the other checks can still run."""
        data: Any = read_toml(self.path)
        try:
            site = Site.model_validate(data, context=self.path.parent)
        except ValidationError as error:
            for fault in describe(error, data, is_toml=True):
                self._say("PROBLEM", "site file", f"{self.path}: {fault}")
            for item in error.errors():
                _remove_key(data, item["loc"])
        else:
            self._say("ok", "site file", f"site {site.site}, a poll every {site.interval:g} s")
            return site
        try:
            return Site.model_validate(data, context=self.path.parent)
        except ValidationError:
            self._say("note", "site file", "the other checks need a valid site file")
            return None

    def _network(self, site: Site) -> None:
        found = in_use(site)
        if found.pushed:
            self._say(
                "note", "network", f"the one pushed at {iso(found.pushed)} is in use, until {site.network} changes"
            )
        self._records = found.parsed()
        self._estimator = build_estimator(site, self._records)
        feeder = self._estimator.feeder
        rule = site_rule(site, feeder.supply.service_voltage)
        self._say(
            "ok",
            "network",
            f"{len(feeder.customers)} customers in {len(self._estimator.areas)} areas; {feeder.supply}; "
            f"limits {rule.under:g} to {rule.over:g} V",
        )
        if self._records.records in (None, "unverified"):
            self._say("note", "network", "its records are unverified, so the band is wide. See: feederlens calibrate")

    def _database(self, site: Site) -> None:
        path = site.database
        if not os.access(path.parent, os.W_OK | os.X_OK) or (path.exists() and not os.access(path, os.W_OK)):
            raise InputError(f"{path} cannot be written. Create its folder, or run this as the gateway's user.")
        free = shutil.disk_usage(path.parent).free / 2**20
        if free < LEAST_FREE_MEBIBYTES:
            self._say("PROBLEM", "database", f"only {free:.0f} MiB are free on its disk. Make room.")
        zone = None
        renamed = None
        if not path.exists():
            self._say("ok", "database", f"{path} will be created")
        else:
            try:
                with contextlib.closing(open_reader(path)) as db:
                    verify(db)
                if self._estimator:
                    self._history = load_history(path, self._estimator, time.time())
                    zone, renamed = mismatches(path, self._estimator)
            except sqlite3.Error as error:
                raise InputError(f"{path}: {error}. The gateway sets a damaged file aside when it starts.") from None
            sound = f"{path} is sound"
            if self._running:
                sound += "; a gateway is running on it"
            self._say("ok", "database", sound)
        if self._estimator is None:
            return
        if zone:
            self._say("PROBLEM", "history", zone)
        if renamed:
            self._say("note", "history", renamed)
        self._describe_history(self._estimator.feeder.customers)

    def _describe_history(self, customers: list[Customer]) -> None:
        importing = f"Add some with: feederlens history import FILE --config {self.path}"
        history = self._history
        if history is None or not history.known().any():
            self._say("note", "history", f"there is none, so the band will be wide. {importing}")
            return
        known = history.known()
        self._say("ok", "history", f"{known.sum()} of {len(customers)} customers, at {history.step / 60:g} minutes")
        if not known.all():
            names = (customer.name for customer, has in zip(customers, known, strict=True) if not has)
            self._say("note", "history", f"there is none for {some(names)}. {importing}")
        if history.age_days > OLD_AFTER_DAYS:
            self._say("note", "history", f"it is {history.age_days:.0f} days old. {importing}")

    def _impedances(self, site: Site) -> None:
        if self._estimator is None:
            return
        history = self._history or no_history(self._estimator, time.time())
        self._trained = self._estimator.train(history)
        if Flag.HISTORY_NO_LOAD in self._trained.flags:
            self._say("note", "history", DOUBTS[Flag.HISTORY_NO_LOAD])
        if history.known().any():
            doubt = impedance_doubt(self._trained.peak_drop, "the history's usual peak")
        else:
            doubt = doubt_without_history(self._records)
        if doubt:
            raise InputError(f"{doubt}.")

    def _web(self, site: Site) -> None:
        if site.web and not self._running:
            host, port = split_listen(site.web.listen)
            try:
                socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET).close()
            except (OSError, TypeError):
                raise InputError(f"cannot listen on {site.web.listen}. Choose another address or port.") from None

    def _meter(self, site: Site, config: MeterConfig, part: str) -> None:
        supply = self._estimator.feeder.supply if self._estimator else None
        with contextlib.closing(Link(parse_address(config.url))) as link:
            try:
                values = believable(build_meter(config, link, site.folder, supply=supply))
            except MeterError as error:
                remedy = METER_HELD if self._running else "Check the url, unit and cable, or try: feederlens meter scan"
                raise InputError(f"{error}. {remedy}") from None
        if self._estimator is None:
            self._report_wiring(part, wiring_faults(values, None, None) or plain_ct_faults(values), values)
            return
        feeder = self._estimator.feeder
        sorted_values, faults = on_supply(values, feeder.supply, at_transformer=config.place is None)
        has_cts = config.place is None or bool(config.line)
        if config.bus and not has_cts:
            sorted_values = {name: value for name, value in sorted_values.items() if name[0] == "v"}
        faults += wiring_faults(sorted_values, feeder.supply, feeder.transformer_kva)
        self._report_wiring(part, faults, sorted_values)
        if has_cts and not faults:
            self._cts(site, config, part, values)

    def _report_wiring(self, part: str, faults: list[str], values: Values) -> None:
        for fault in faults:
            self._say("PROBLEM", part, f"wiring: {fault}.")
        if not faults:
            volts = ", ".join(f"{values[name]:.1f}" for name in sorted(values) if name[0] == "v")
            self._say("ok", part, f"{volts or 'no'} V; {_total(values, 'p') / 1000:.1f} kW")

    def _cts(self, site: Site, config: MeterConfig, part: str, values: Values) -> None:
        if self._estimator is None or self._trained is None:
            return
        feeder = self._estimator.feeder
        usual = self._trained.usual
        now = LocalTime(find_zone(site.timezone))(time.time())
        model = usual.meters_at(now, usual.prior.slot(now))[config.place.name if config.place else TRANSFORMER]
        remarks = judge_cts(
            values,
            feeder.supply,
            0j if config.place else feeder.likely_transformer_ohms,
            model,
            at_transformer=config.place is None,
            zone_known=site.timezone.upper() != "UTC",
        )
        for level, words in remarks:
            self._say(level, part, f"{words}.")
        watts = _total(values, "p")
        var = _total(values, "q")
        is_explained = len(feeder.shunt_buses) or any(level == "PROBLEM" for level, _ in remarks)
        if not is_explained and watts > 1000 and var < -0.15 * watts:
            self._say("note", part, Q_LEADING.format(-var / 1000))

    def _broker(self, site: Site, config: BrokerConfig, part: str, everything: list[Traffic]) -> None:
        broker = config.resolve()
        is_main = config is site.mqtt
        is_live = config is (site.mqtt.local or site.mqtt)
        if self._running and (broker.client_id or (is_main and self._runs_on_one_connection(site))):
            self._say("note", part, "not tried, as that would evict the running gateway. See: feederlens status")
            return
        kinds = {"status"}
        if is_live:
            kinds |= {"boundary", "model"}
        if is_main:
            kinds.add("estimate")
        wanted = dict(subscriptions(site)) if is_live else {}
        if is_main:
            wanted.update(push_subscriptions(site))
        sent = [each for each in everything if each.kind in kinds]
        own_id = broker.client_id or f"feederlens-{site.site}-check"
        with connected(broker, own_id, wanted) as connection:
            if connection.problem:
                problems = [connection.problem]
            else:
                problems = obstacles(site, connection, sent, may_publish=not self._running)
        for problem in problems:
            self._say("PROBLEM", part, f"{broker}: {problem}")
        if not problems:
            self._say("ok", part, f"{broker}: connected ({connection.offer})")
            if connection.offer.version != "5":
                self._say("note", part, "MQTT 3.1.1 does not tell when an ACL refuses a record. See that they arrive.")
        if sent:
            self._say("ok", f"{part}'s traffic", monthly(site.site, broker, sent))

    def _runs_on_one_connection(self, site: Site) -> bool:
        with contextlib.suppress(sqlite3.Error, InputError), contextlib.closing(open_reader(site.database)) as db:
            health = read_meta(db, "health", StoredHealth)
            if health and "broker" in health.parts:
                return site.mqtt.connections == 1 or health.parts["broker"].detail.endswith(ON_ONE)
        return site.mqtt.connections == 1

    def _traffic(self, site: Site) -> list[Traffic]:
        if self._estimator is None or self._trained is None:
            return []
        self._estimator.adopt(self._trained)
        return traffic(site, self._estimator)
