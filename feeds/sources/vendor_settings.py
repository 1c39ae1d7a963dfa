"""Settings and checks that the feeds of vendors share."""

from urllib.parse import urlsplit

from tickdex.engine.schema import BadKey
from tickdex.feeds.sources.link import FeedSettings, VendorNaming
from tickdex.feeds.sources.secrets import VARIABLE


class VendorSettings(FeedSettings, frozen=True, kw_only=True):
    """A feed that may know instruments by other names, and may have to ask for them."""

    symbols: tuple[str, ...] = ()  # our ids; by default, all that the indices need
    symbol_column: str | None = None  # the column of `instruments` that holds the vendor's names
    names: dict[str, str] = {}  # noqa: RUF012 (msgspec copies an empty default)

    def _naming(self) -> VendorNaming:
        return VendorNaming(self.symbols, self.symbol_column, self.names)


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
        raise BadKey(("url",), "this is not a URL that can be used here", f"Begin it with {forms}.")


def check_password(password: str | None) -> None:
    if password is not None and not VARIABLE.fullmatch(password):
        remedy = 'Put it in an environment variable, and write password = "${ITS_NAME}".'
        raise BadKey(("password",), "a password does not belong in this file", remedy)
