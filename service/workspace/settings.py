"""tickdex.toml, overridden by TICKDEX_* variables, overridden by flags."""

import os
import re
from collections.abc import Iterator, Mapping
from datetime import time
from ipaddress import ip_address
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, NamedTuple
from urllib.parse import urlsplit

import msgspec

from tickdex.common.topics import ROOT, Topics
from tickdex.engine import times
from tickdex.engine.errors import InputError, Origin, refuse
from tickdex.engine.schema import BadKey, KeyPath, Section, convert, dotted
from tickdex.feeds.tables.formats import Formats
from tickdex.feeds.toml_file import TomlFile, located

if TYPE_CHECKING:
    from tickdex.engine.live.tick_filter import Limits

Fraction = Annotated[float, msgspec.Meta(gt=0)]

# The short names of flags and variables, and the settings that they stand for.
_SHORT = {
    "http": ("http", "listen"),
    "mqtt": ("mqtt", "listen"),
    "broker": ("broker", "url"),
    "cluster": ("cluster", "url"),
    "shard": ("cluster", "shard"),
}


class Address(NamedTuple):
    host: str
    port: int

    @classmethod
    def parse(cls, text: str, path: KeyPath = ()) -> "Address":
        found = re.fullmatch(r"(?:\[?([\w.:-]*?)\]?:)?(\d{1,5})", text)
        if not found or int(found[2]) > 65535:
            raise BadKey(path, f"{text!r} is not an address", 'Write HOST:PORT, such as "127.0.0.1:8080".')
        return cls(found[1] or "127.0.0.1", int(found[2]))

    @property
    def reachable(self) -> "Address":
        """Where a client on this machine finds a listener that is bound here."""
        return self._replace(host={"0.0.0.0": "127.0.0.1", "::": "::1"}.get(self.host, self.host))

    @property
    def is_loopback(self) -> bool:
        try:
            return ip_address(self.host).is_loopback
        except ValueError:
            return self.host == "localhost"

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def period(text: str, path: KeyPath = ()) -> int:
    nanoseconds = times.duration(text)
    if nanoseconds is None:
        raise BadKey(
            path, f"{dotted(path)} cannot be {text!r}", 'Write a period such as "30s", "15m" or "2h".'
        )
    return nanoseconds


class HttpSettings(Section, frozen=True):
    listen: str = "127.0.0.1:8080"
    token: str | None = None
    hosts: tuple[str, ...] = ()  # the names under which a proxy passes requests on

    def __post_init__(self) -> None:
        Address.parse(self.listen, ("http", "listen"))


class MqttSettings(Section, frozen=True):
    """The embedded broker."""

    listen: str = "127.0.0.1:1883"
    websocket: str | None = None
    feeder_password: str | None = None
    subscriber_password: str | None = None

    def __post_init__(self) -> None:
        Address.parse(self.listen, ("mqtt", "listen"))
        if self.websocket is not None:
            Address.parse(self.websocket, ("mqtt", "websocket"))

    def check_logins(self) -> None:
        remedy = "Set TICKDEX_MQTT_FEEDER_PASSWORD and TICKDEX_MQTT_SUBSCRIBER_PASSWORD, to different values."
        passwords = {self.feeder_password, self.subscriber_password} - {None}
        if len(passwords) == 1:
            raise InputError("the embedded broker needs two passwords, or none", remedy)
        for address in map(Address.parse, filter(None, (self.listen, self.websocket))):
            if not (passwords or address.is_loopback):
                cause = f"the embedded broker does not listen beyond loopback ({address}) without credentials"
                raise InputError(cause, remedy)


class ConnectionSettings(Section, frozen=True):
    """A server elsewhere. Files are relative to the workspace."""

    url: str | None = None
    username: str | None = None
    password: str | None = None
    ca_file: str | None = None
    cert_file: str | None = None
    key_file: str | None = None

    @property
    def urls(self) -> list[str]:
        return [url.strip() for url in (self.url or "").split(",")]

    def _has_urls(self, *schemes: str) -> bool:
        try:
            parts = [urlsplit(url) for url in self.urls]
            return all(each.scheme in schemes and each.hostname and each.port != 0 for each in parts)
        except ValueError:
            return False


class BrokerSettings(ConnectionSettings, frozen=True):
    prefix: str = ROOT
    verify: bool = True

    @property
    def topics(self) -> Topics:
        return Topics(self.prefix)

    def __post_init__(self) -> None:
        if not re.fullmatch(r"[\w-]+(/[\w-]+)*", self.prefix, re.ASCII):
            remedy = 'Write letters, digits, - and _, with / between levels: "desk2" or "tickdex/test".'
            raise BadKey(("broker", "prefix"), f"topics cannot begin with {self.prefix!r}", remedy)
        if self.url is not None and not self._has_urls("mqtt", "mqtts"):
            remedy = "Write mqtt://HOST:PORT, or mqtts://HOST:PORT for TLS."
            raise BadKey(("broker", "url"), "the broker's URL cannot be used", remedy)


class Shard(NamedTuple):
    number: int
    of: int

    def __str__(self) -> str:
        return f"{self.number}/{self.of}"


class ClusterSettings(ConnectionSettings, frozen=True):
    """`replicas` and the days apply when the streams are first made."""

    shard: str = "1/1"
    lease: str = "3s"
    replicas: Annotated[int, msgspec.Meta(ge=1, le=5)] | None = None
    log_days: Annotated[int, msgspec.Meta(ge=5, le=36_600)] = 7
    books_days: Annotated[int, msgspec.Meta(ge=30, le=36_600)] = 3660

    def __post_init__(self) -> None:
        if self.url is not None and not self._has_urls("nats", "tls"):
            remedy = "Write nats://HOST:PORT, or tls://HOST:PORT for TLS, with commas between several."
            raise BadKey(("cluster", "url"), "the cluster's URL cannot be used", remedy)
        found = re.fullmatch(r"([0-9]{1,3})/([1-9][0-9]{0,2})", self.shard)
        if not found or int(found[1]) > int(found[2]):
            remedy = "Write I/N, with I from 1 to N, such as 1/2 and 2/2."
            raise BadKey(("cluster", "shard"), f"{self.shard!r} is not a shard", remedy)
        if period(self.lease, ("cluster", "lease")) < times.SECOND:
            raise BadKey(("cluster", "lease"), f"a lease of {self.lease} is too short", "Give 1s or more.")

    @property
    def part(self) -> Shard:
        """0/N is N/N, for those who count from 0."""
        number, count = map(int, self.shard.split("/"))
        return Shard(number or count, count)


class ClosingSettings(Section, frozen=True):
    """`time` and `timezone` are for indices whose rulebook has no [hours]."""

    wait: str = "30m"
    time: Any = "22:30"
    timezone: str = "UTC"
    tolerance: Fraction = 0.05
    suspect: Literal["hold", "record"] = "hold"

    def __post_init__(self) -> None:
        period(self.wait, ("closing", "wait"))
        if not isinstance(self.time, str | time) or times.time_of_day(self.time) is None:
            raise BadKey(("closing", "time"), "closing.time is not a time of day", 'Write it like "22:30".')
        if not times.is_zone(self.timezone):
            remedy = 'Give an IANA name such as "Europe/Berlin".'
            raise BadKey(("closing", "timezone"), f"unknown time zone {self.timezone!r}", remedy)


class GuardSettings(Section, frozen=True):
    max_jump: Fraction = 0.2
    confirm_within: Fraction = 0.05
    hold: str = "60s"
    stale_after: str = "60s"
    max_fx_jump: Annotated[float, msgspec.Meta(gt=0, le=1)] = 0.03

    def __post_init__(self) -> None:
        period(self.hold, ("guards", "hold"))
        period(self.stale_after, ("guards", "stale_after"))

    def limits(self) -> "Limits":
        from tickdex.engine.live.tick_filter import Limits

        return Limits(self.max_jump, self.confirm_within, period(self.hold), max_fx_jump=self.max_fx_jump)


class JournalSettings(Section, frozen=True):
    # A restart needs the days since the last close, which a long weekend makes five.
    retention_days: Annotated[int, msgspec.Meta(ge=7)] | None = None
    sync: str = "1s"

    def __post_init__(self) -> None:
        period(self.sync, ("journal", "sync"))


class EndOfDaySettings(Section, frozen=True):
    retention_days: Annotated[int, msgspec.Meta(ge=1)] | None = None


class MetricsSettings(Section, frozen=True):
    indices: tuple[str, ...] = ()


class Settings(Section, frozen=True):
    http: HttpSettings = HttpSettings()
    mqtt: MqttSettings = MqttSettings()
    broker: BrokerSettings = BrokerSettings()
    cluster: ClusterSettings = ClusterSettings()
    closing: ClosingSettings = ClosingSettings()
    guards: GuardSettings = GuardSettings()
    journal: JournalSettings = JournalSettings()
    eod: EndOfDaySettings = EndOfDaySettings()
    metrics: MetricsSettings = MetricsSettings()
    tables: Formats = msgspec.field(default_factory=Formats)
    feeds: list[dict[str, Any]] = msgspec.field(default_factory=list)
    downloads: list[dict[str, Any]] = msgspec.field(default_factory=list)
    publishers: list[dict[str, Any]] = msgspec.field(default_factory=list)

    def check_cluster(self) -> None:
        """What can be judged only once the flags are in."""
        if self.cluster.url and not self.broker.url:
            remedy = "Give --broker, with the MQTT listener of the NATS servers."
            raise InputError("the nodes of a cluster need a broker that they share", remedy)
        if not self.cluster.url and self.cluster.part.of > 1:
            raise InputError("a shard is part of a cluster", "Give --cluster too, or leave out --shard.")
        if not self.cluster.url and len(self.broker.urls) > 1:
            raise InputError("several brokers are for a cluster", "Give one, or --cluster too.")


def settings_file(workspace: Path) -> TomlFile:
    path = workspace / "tickdex.toml"
    return TomlFile.read(path) if path.exists() else TomlFile(str(path), "")


def read_settings(workspace: Path, flags: Mapping[str, str | None] | None = None) -> Settings:
    file = settings_file(workspace)
    with located(file):
        settings = convert(file.data, Settings)
        refuse(_written_secrets(settings))
    for name, (section, key) in environment_variables().items():
        if value := os.environ.get(name):
            settings = _override(settings, section, key, value, name)
    for flag, value in (flags or {}).items():
        if value is not None:
            settings = _override(settings, *_SHORT[flag], value, f"--{flag}")
    return settings


def _written_secrets(settings: Settings) -> Iterator[BadKey]:
    """The file is copied, backed up and committed, so secrets come from the environment."""
    for section, key in dict.fromkeys(environment_variables().values()):
        value = getattr(getattr(settings, section), key)
        if value and (
            key.endswith(("password", "token")) or (key == "url" and re.search(r":[^/@]*@", value))
        ):
            variable = f"TICKDEX_{section}_{'password' if key == 'url' else key}".upper()
            yield BadKey((section, key), "a secret does not belong in this file", f"Set {variable} instead.")


def environment_variables() -> dict[str, tuple[str, str]]:
    sections = ("http", "mqtt", "broker", "cluster", "closing", "guards", "journal", "eod")
    defaults = Settings()
    paths = {f"{s}_{key}": (s, key) for s in sections for key in getattr(defaults, s).__struct_fields__}
    return {f"TICKDEX_{name.upper()}": path for name, path in (paths | _SHORT).items()}


def _override(settings: Settings, section: str, key: str, value: str, source: str) -> Settings:
    current = getattr(settings, section)
    given = re.split(r"[, ]+", value) if isinstance(getattr(current, key), tuple) else value
    try:
        changed = msgspec.convert(msgspec.structs.asdict(current) | {key: given}, type(current), strict=False)
    except msgspec.ValidationError as error:
        raise InputError(f"this value cannot be used ({error})", "Correct it.", Origin(source)) from None
    except BadKey as error:
        raise InputError(error.cause, error.remedy, Origin(source)) from None
    if (section, key) == ("mqtt", "listen") and source.startswith("--") and settings.broker.url:
        # Asking for the embedded broker on the command line outranks a broker in the file.
        settings = msgspec.structs.replace(settings, broker=BrokerSettings(prefix=settings.broker.prefix))
    return msgspec.structs.replace(settings, **{section: changed})
