"""What every kind of feed has in common."""

from typing import TYPE_CHECKING, ClassVar
from urllib.parse import urlsplit

from tickdex.engine.schema import BadKey, Section
from tickdex.engine.times import SECOND, duration
from tickdex.feeds.sources.secrets import VARIABLE

if TYPE_CHECKING:
    from tickdex.feeds.sources.link import Link


class FeedSettings(Section, frozen=True, kw_only=True):
    """One `[[feeds]]` table. Each feed type is a subclass, with its keys as fields and its own `run`."""

    # Whether to reconnect after silence, in case the subscription died while the connection stayed up.
    reconnects_when_silent: ClassVar[bool] = False

    type: str = ""
    name: str = ""
    enabled: bool = True
    silence: str | None = None
    backup_for: str | None = None

    def __post_init__(self) -> None:
        if self.silence is not None:
            seconds(self.silence, "silence")

    @property
    def usual_silence(self) -> float:
        """Seconds without a tick that count as silence, unless `silence` is set."""
        return 60.0

    @property
    def is_main_inlet(self) -> bool:
        """Whether this is the default MQTT feed or replaces it. The service is ready once it is connected."""
        return False

    async def run(self, link: "Link") -> None:
        """Connect, call `link.connected()`, and `await link.emit(ticks)` for as long as they come.

        If this raises, it is called again after a pause. If it returns, the feed has ended.
        """
        raise NotImplementedError


class VendorSettings(FeedSettings, frozen=True, kw_only=True):
    """A feed that may know instruments by other names, and may have to ask for them."""

    symbols: tuple[str, ...] = ()  # our ids; by default, all that the indices need
    symbol_column: str | None = None  # the column of `instruments` that holds the vendor's names
    names: dict[str, str] = {}  # noqa: RUF012 (msgspec copies an empty default)


def seconds(period: str, key: str) -> float:
    if not (length := duration(period)):
        raise BadKey((key,), f"{key} cannot be {period!r}", 'Write a period such as "500ms", "30s" or "5m".')
    return length / SECOND


def check_url(url: str, *schemes: str, needs_port: bool = False) -> None:
    """Refuse a wrong URL, without repeating it: it may hold a secret."""
    if VARIABLE.match(url):
        return
    try:
        parts = urlsplit(VARIABLE.sub("1", url))
        sound = (parts.port or not needs_port) and parts.scheme in schemes and parts.hostname
    except ValueError:
        sound = False
    if not sound:
        forms = " or ".join(f"{scheme}://HOST:PORT" for scheme in schemes)
        raise BadKey(("url",), "this is not a URL that the feed can use", f"Begin it with {forms}.")


def check_password(password: str | None) -> None:
    if password is not None and not VARIABLE.fullmatch(password):
        remedy = 'Put it in an environment variable, and write password = "${ITS_NAME}".'
        raise BadKey(("password",), "a password does not belong in this file", remedy)
