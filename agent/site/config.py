"""The site file, and the smaller file of a subarea agent."""

import os
import ssl
import tomllib
from collections import Counter
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    ValidationInfo,
    model_validator,
)

from agent.errors import InputError, raise_faults, some
from agent.estimation.estimator import METER_VOLTAGE_SD, MethodName
from agent.files.text import read_text
from agent.files.validation import describe
from agent.measurements.reading import CHANNELS
from agent.measurements.signals import Place
from agent.messaging import broker
from agent.moments import find_zone
from agent.network.model import Name
from drivers.address import parse_address

LARGEST_SITE_FILE = 2**20  # bytes


def _beside_file(path: Path, info: ValidationInfo) -> Path:
    if "\0" in str(path) or not path.name:
        raise ValueError("this is not a file's path. Correct it")
    return Path(info.context or "", os.path.expanduser(path))


def _checked_by(check: Any) -> AfterValidator:
    def checked(text: str) -> str:
        try:
            check(text)
        except InputError as error:
            raise ValueError(str(error)) from None
        return text

    return AfterValidator(checked)


def split_listen(text: str) -> tuple[str, int]:
    host, _, port = text.rpartition(":")
    if not host or not port.isdecimal() or len(port) > 5 or int(port) > 65535:
        raise ValueError("write it as HOST:PORT, such as 127.0.0.1:8080")
    return host.strip("[]"), int(port)


PathBesideFile = Annotated[Path, AfterValidator(_beside_file)]
PositiveSetting = Annotated[float, Field(gt=0, le=1e7, strict=True)]
Interval = Annotated[float, Field(ge=0.01, le=3600, strict=True)]
MeterInputs = tuple[Literal[1, 2, 3], ...]


class Section(BaseModel):
    model_config = ConfigDict(
        extra="forbid", frozen=True, str_strip_whitespace=True, defer_build=True, regex_engine="python-re"
    )


class MeterConfig(Section):
    profile: str
    url: Annotated[str, _checked_by(parse_address)]
    unit: int = Field(default=1, ge=0, le=255, strict=True)
    name: Name | None = None
    line: Name | None = None
    bus: Name | None = None
    timeout: float = Field(default=0.8, ge=0.02, le=10)
    ct_ratio: PositiveSetting = 1.0
    vt_ratio: PositiveSetting = 1.0
    reversed_cts: MeterInputs = ()
    phase_order: MeterInputs = (1, 2, 3)
    word_order: Literal["high-first", "low-first"] | None = None
    sunspec_base: int | None = Field(default=None, ge=0, le=65000)
    voltage_sd: PositiveSetting = METER_VOLTAGE_SD

    @model_validator(mode="after")
    def _is_an_order(self) -> Self:
        if sorted(self.phase_order) not in ([1, 2, 3], [1, 2], [1]):
            raise ValueError("phase_order must hold 1, 2 and 3 once each, or 1 and 2 for two inputs. Correct it")
        return self

    @property
    def place(self) -> Place | None:
        """None at the transformer."""
        if not (self.line or self.bus):
            return None
        return Place(self.name or self.line or self.bus or "", self.bus, self.line, voltage_sd=self.voltage_sd)


def _check_path(path: str) -> None:
    import jmespath  # only a site with such a sensor needs it

    try:
        jmespath.compile(path)
    except (ValueError, RecursionError):
        raise InputError(
            """this is not a JMESPath. Join keys by dots, and quote those with other marks: 'params."em:0".a_voltage'"""
        ) from None


JsonPath = Annotated[str, _checked_by(_check_path)]


class ValueConfig(Section):
    """Where a value lies in a sensor's payload: (path - minus) · scale."""

    path: JsonPath
    minus: JsonPath | None = None
    scale: float = Field(default=1.0, gt=-1e9, lt=1e9, strict=True)

    @model_validator(mode="before")
    @classmethod
    def _may_be_a_path_alone(cls, given: object) -> object:
        return {"path": given} if isinstance(given, str) else given


class SensorConfig(Section):
    name: Name
    bus: Name | None = None
    line: Name | None = None
    customer: Name | None = None
    phases: tuple[Literal[1, 2, 3, 12, 23, 31], ...] = Field(default=(1, 2, 3), min_length=1)
    voltage_sd: PositiveSetting = Place.voltage_sd
    timeout: PositiveSetting = 3600.0
    topic: Annotated[str, _checked_by(broker.check_topic)] | None = None
    values: dict[str, ValueConfig] = {}
    time: JsonPath | None = None

    @model_validator(mode="after")
    def _names_channels(self) -> Self:
        if unknown := [channel for channel in self.values if channel not in CHANNELS]:
            raise ValueError(f"values: there is no channel {some(unknown)}. Use {some(CHANNELS, most=20)}")
        if self.time and not self.values:
            raise ValueError("time needs values, which say where the measurements lie. Add them")
        return self

    @model_validator(mode="after")
    def _has_a_place(self) -> Self:
        if not (self.bus or self.line or self.customer) or (self.line and self.customer):
            raise ValueError("give bus for voltages, and line or customer, but not both, for currents and power")
        return self

    @property
    def place(self) -> Place:
        return Place(self.name, self.bus, self.line, self.customer, tuple(sorted(set(self.phases))), self.voltage_sd)


class BrokerConfig(Section):
    url: Annotated[str, _checked_by(broker.parse_url)] = Field(repr=False)
    username: str | None = None
    password_file: PathBesideFile | None = None
    password_credential: Name | None = None
    ca_file: PathBesideFile | None = None
    cert_file: PathBesideFile | None = None
    key_file: PathBesideFile | None = None
    alpn: Annotated[str, Field(pattern=r"^[!-~]{1,255}$")] | None = None
    strict_certificates: bool | None = None
    client_id: Name | None = None
    topic_prefix: Annotated[str, _checked_by(broker.check_prefix)] = broker.PREFIX

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        address, secure = broker.parse_url(self.url)
        if (self.ca_file or self.cert_file or self.alpn) and not secure:
            raise ValueError("TLS is set up, but this url would not use it. Write mqtts:// or wss://")
        if self.key_file and not self.cert_file:
            raise ValueError("key_file needs cert_file. Add it")
        if (self.password_file or self.password_credential) and not (self.username or address.username):
            raise ValueError("a password needs a username. Add it")
        return self

    def resolve(self) -> broker.Broker:
        """Read the password and certificates."""
        address, secure = broker.parse_url(self.url)
        secret = broker.credential(self.password_credential) if self.password_credential else self.password_file
        return replace(
            address,
            username=self.username or address.username,
            password=read_text(secret, LARGEST_SITE_FILE).rstrip("\r\n") if secret else address.password,
            tls=self._tls() if secure else None,
            client_id=self.client_id,
            prefix=self.topic_prefix,
        )

    def _tls(self) -> ssl.SSLContext:
        context = broker.tls_context(self.ca_file, self.cert_file, self.key_file)
        if self.strict_certificates:
            context.verify_flags |= ssl.VERIFY_X509_STRICT
        elif self.strict_certificates is not None:
            context.verify_flags &= ~ssl.VERIFY_X509_STRICT
        if self.alpn:
            context.set_alpn_protocols([self.alpn])
        return context


class MqttConfig(BrokerConfig):
    report_interval: float = Field(default=60.0, ge=0.1, le=3600, strict=True)
    connections: Literal[1, 2] | None = None
    local: BrokerConfig | None = None


class AreasConfig(Section):
    layers: int | None = Field(default=None, ge=1, le=100)
    boundaries: tuple[Name, ...] = ()
    agents: tuple[Name, ...] = ()
    publish: Literal["all", "agents"] = "all"

    def serves(self, area: str) -> bool:
        """Whether its model and its boundary are published."""
        return self.publish == "all" or area in self.agents


class StorageConfig(Section):
    commit_interval: PositiveSetting = 60.0
    readings_days: PositiveSetting = 7.0
    outbox_days: PositiveSetting = 30.0
    rollup_days: PositiveSetting = 400.0
    max_megabytes: float = Field(default=1024.0, ge=1, le=1e7)


class AlarmsConfig(Section):
    rule: str | None = None
    nominal_voltage: PositiveSetting | None = None
    under: PositiveSetting | None = None
    over: PositiveSetting | None = None
    unbalance_percent: PositiveSetting | None = None
    hold: float = Field(default=300.0, ge=0, le=86_400)
    hysteresis_percent: float = Field(default=0.5, ge=0, le=10)


#: Each law, with the keys that give its points.
LAW_KEYS = {
    "volt-var": ("volts", "absorbed_percent"),
    "power-factor-curve": ("power_percent", "power_factor"),
    "fixed-power-factor": ("power_factor",),
    "none": (),
}
LEAST_POWER_FACTOR = 0.7
_Points = Annotated[
    tuple[Annotated[float, Field(strict=True, allow_inf_nan=False)], ...],
    BeforeValidator(lambda given: [given] if isinstance(given, int | float) else given),
]


class InvertersConfig(Section):
    """A law without points has typical ones."""

    law: Literal["volt-var", "power-factor-curve", "fixed-power-factor", "none"]
    volts: _Points = ()
    absorbed_percent: _Points = ()
    power_percent: _Points = ()
    power_factor: _Points = ()

    @model_validator(mode="after")
    def _has_the_points_of_its_law(self) -> Self:
        keys = LAW_KEYS[self.law]
        given = self.model_fields_set - {"law"}
        if foreign := sorted(given - set(keys)):
            raise ValueError(f"the law {self.law} takes no {some(foreign)}. Remove that, or correct the law")
        counts = {len(getattr(self, key)) for key in keys}
        if given and self.law == "fixed-power-factor":
            if counts != {1}:
                raise ValueError("a fixed power_factor is one number. Give one, or the law power-factor-curve")
        elif given and (len(counts) > 1 or min(counts) < 2):
            raise ValueError(f"{' and '.join(keys)} go together. Give a list for each, with the same 2 or more points")
        return self

    @model_validator(mode="after")
    def _is_in_its_units(self) -> Self:
        for key in ("volts", "power_percent"):
            if any(later <= earlier for earlier, later in pairwise(getattr(self, key))):
                raise ValueError(f"{key} must rise from each point to the next. Put the points in order")
        for key in ("absorbed_percent", "power_percent"):
            if getattr(self, key) and not 1 < max(map(abs, getattr(self, key))) <= 100:
                raise ValueError(f"{key} is in percent of the inverter's rating, up to 100. Write 60, and not 0.6")
        if any(percent < 0 for percent in self.power_percent):
            raise ValueError("power_percent is what the inverter generates. Write it without a sign")
        if any(later < earlier for earlier, later in pairwise(self.absorbed_percent)):
            raise ValueError(
                "absorbed_percent falls as the voltage rises. Write what is absorbed as positive, "
                "and what is supplied as negative"
            )
        if not all(LEAST_POWER_FACTOR <= factor <= 1 for factor in self.power_factor):
            raise ValueError(f"power_factor must lie between {LEAST_POWER_FACTOR} and 1. Write it like 0.95")
        return self


class RemoteConfig(Section):
    accept: tuple[Literal["history", "network"], ...] = ()
    max_megabytes: float = Field(default=16.0, gt=0, le=128)


class WebConfig(Section):
    listen: Annotated[str, _checked_by(split_listen)] = "127.0.0.1:8080"
    hosts: tuple[Annotated[str, Field(pattern=r"^[\w.-]+$")], ...] = ()


class _SiteFile(Section):
    site: Name
    interval: Interval = 1.0
    meters: tuple[MeterConfig, ...] = ()
    _folder: Path = Path()

    def model_post_init(self, context: Any) -> None:
        self._folder = Path(context or "")

    @property
    def folder(self) -> Path:
        return self._folder


class Site(_SiteFile):
    network: PathBesideFile
    database: PathBesideFile
    timezone: Annotated[str, _checked_by(find_zone)] = "UTC"
    method: MethodName = "learned"
    sensors: tuple[SensorConfig, ...] = ()
    mqtt: MqttConfig
    inverters: InvertersConfig | None = None
    areas: AreasConfig = Field(default_factory=AreasConfig)
    storage: StorageConfig = Field(default_factory=StorageConfig)
    alarms: AlarmsConfig = Field(default_factory=AlarmsConfig)
    remote: RemoteConfig = Field(default_factory=RemoteConfig)
    web: WebConfig | None = None

    @model_validator(mode="after")
    def _names_its_places(self) -> Self:
        if sum(meter.place is None for meter in self.meters) != 1:
            raise ValueError("exactly one [[meters]] entry is the transformer's. Give each other one a line or a bus")
        counts = Counter(place.name for place in self.places)
        if twice := [name for name, count in counts.items() if count > 1]:
            raise ValueError(f"meters and sensors share the name {some(twice)}. Rename one")
        return self

    @property
    def places(self) -> tuple[Place, ...]:
        of_meters = [meter.place for meter in self.meters if meter.place]
        of_sensors = [sensor.place for sensor in self.sensors]
        return (*of_meters, *of_sensors)

    def live_topic(self, kind: str, *, name: str | None = None) -> str:
        """On the broker that agents and sensors use."""
        return broker.topic(self.site, kind, name=name, prefix=(self.mqtt.local or self.mqtt).topic_prefix)

    def sensor_topic(self, sensor: SensorConfig) -> str:
        return sensor.topic or self.live_topic("sensor", name=sensor.name)

    @property
    def transformer_meter(self) -> MeterConfig:
        return next(meter for meter in self.meters if meter.place is None)


class AgentSite(_SiteFile):
    area: Name | None = None
    mqtt: BrokerConfig

    @model_validator(mode="after")
    def _names_its_meters(self) -> Self:
        if not all(meter.name for meter in self.meters):
            raise ValueError("each meter of an agent needs the name of a [[sensors]] entry at the gateway. Add it")
        return self


def _lower_keys(node: Any) -> Any:
    if isinstance(node, dict):
        return {key.lower(): _lower_keys(value) for key, value in node.items()}
    if isinstance(node, list):
        return [_lower_keys(item) for item in node]
    return node


def read_toml(path: Path) -> dict[str, Any]:
    try:
        # Text that is copied from a web page often has non-breaking spaces.
        text = read_text(path, LARGEST_SITE_FILE).replace("\xa0", " ")
        data: dict[str, Any] = _lower_keys(tomllib.loads(text))
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{path}: this is not valid TOML: {error}. Text goes in straight quotes, "
            "numbers have a decimal point, and each key is given once."
        ) from None
    return data


Model = TypeVar("Model", bound=BaseModel)


def parse_config(model: type[Model], data: dict[str, Any], path: Path) -> Model:
    try:
        return model.model_validate(data, context=path.parent)
    except ValidationError as error:
        raise_faults(path, describe(error, data, is_toml=True))
        raise


def load_site(path: Path) -> Site:
    return parse_config(Site, read_toml(path), path)
