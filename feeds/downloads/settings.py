"""The `[[downloads]]` tables of tickdex.toml."""

import re
from collections.abc import Mapping, Sequence
from datetime import date, time
from typing import Annotated, Any, Literal
from urllib.parse import quote, urlsplit

import msgspec

from tickdex.engine import times
from tickdex.engine.errors import InputError, refuse, suggest
from tickdex.engine.schema import BadKey, KeyPath, Section, convert
from tickdex.feeds.sources.link import seconds
from tickdex.feeds.sources.secrets import VARIABLE
from tickdex.feeds.sources.settings import with_path
from tickdex.feeds.sources.vendor_settings import check_url
from tickdex.feeds.tables.codes import currency_of
from tickdex.feeds.tables.formats import Format

PRESETS: dict[str, dict[str, Any]] = {
    "ecb": {
        # The whole history, so that days which were missed come too.
        "url": "https://www.ecb.europa.eu/stats/eurofxref/eurofxref-hist.zip",
        "time": "16:15",
        "timezone": "Europe/Berlin",
        "calendar": "XPAR",  # shut on the same days as TARGET
    },
}
_PLACEHOLDER = re.compile(r"(?<!\$)\{([^{}:]*)(?::([^{}]*))?\}")
_PLACEHOLDERS = ("id", "ids", "date", "from", "to")


class DownloadSettings(Section, frozen=True, kw_only=True):
    time: Any
    timezone: str
    name: str = ""
    enabled: bool = True
    url: str | None = None
    folder: str | None = None
    calendar: str = "weekdays"
    lag: Annotated[int, msgspec.Meta(ge=0, le=400)] | None = None
    retry: str = "5m"
    headers: dict[str, str] = msgspec.field(default_factory=dict)
    ca_file: str | None = None
    rate: Annotated[float, msgspec.Meta(gt=0)] = 2  # the most requests in a second
    max_mb: Annotated[float, msgspec.Meta(gt=0, le=2048)] = 64
    symbols: tuple[str, ...] = ()
    symbol_column: str | None = None
    names: dict[str, str] = msgspec.field(default_factory=dict)
    # As the options of `tickdex import`, and the keys of [tables].
    id: str | None = None
    currency: str | None = None
    index: str | None = None
    adjusted: Literal["none", "splits", "all"] | None = None
    replace: bool = False
    priced_only: bool = False
    with_prices: bool = False
    format: Format = msgspec.field(default_factory=Format)

    def __post_init__(self) -> None:
        if not isinstance(self.time, str | time) or times.time_of_day(self.time) is None:
            raise BadKey(("time",), "time is not a time of day", 'Write it like "18:30".')
        if not times.is_zone(self.timezone):
            remedy = 'Give an IANA name such as "America/New_York".'
            raise BadKey(("timezone",), f"unknown time zone {self.timezone!r}", remedy)
        if (self.url is None) == (self.folder is None):
            raise BadKey((), "a download needs either a url or a folder", "Give one of them, or a preset.")
        if seconds(self.retry, "retry") < 1:
            raise BadKey(("retry",), f"a retry after {self.retry} is too soon", "Give 1s or more.")
        if self.currency is not None and not currency_of(self.currency):
            cause = f"{self.currency!r} is no currency code"
            raise BadKey(("currency",), cause, "Write it like EUR or GBP; pence are GBp.")
        if self.url is not None:
            check_url(self.url, "http", "https")
        for name in sorted(self.placeholders.difference(_PLACEHOLDERS)):
            raise BadKey(("url",), f"the url has an unknown {{{name}}}", suggest(name, _PLACEHOLDERS))
        if self.id and "id" in self.placeholders:
            raise BadKey(("id",), "a url with {id} is for several instruments", "List them in symbols.")
        for key in ("symbols", "symbol_column", "names"):
            if getattr(self, key) and self.placeholders.isdisjoint(("id", "ids")):
                raise BadKey((key,), f"{key} is for a url with {{id}} or {{ids}}", "Leave it out.")

    @property
    def placeholders(self) -> set[str]:
        return {found[1] for found in _PLACEHOLDER.finditer(self.url or "")}

    def instant_on(self, day: date) -> int:
        return times.local_instant(day, self.timezone, times.time_of_day(self.time) or time.min)

    def filled(self, values: Mapping[str, str | date]) -> str:
        """The URL with its placeholders filled in. Secrets stay as ${NAME}."""

        def text(found: re.Match[str]) -> str:
            value = values[found[1]]
            if isinstance(value, date):
                # %s is not portable, and would go by the machine's time zone.
                epoch = times.local_instant(value, "UTC") // times.SECOND
                return quote(value.strftime((found[2] or "%Y-%m-%d").replace("%s", str(epoch))), safe="/")
            return quote(value, safe="," if found[1] == "ids" else "")

        return _PLACEHOLDER.sub(text, self.url or "")


def parse_downloads(tables: Sequence[Mapping[str, Any]], timezone: str) -> list[DownloadSettings]:
    """The enabled downloads, each with a name of its own. `timezone` is the default."""
    found: dict[str, DownloadSettings] = {}
    problems: list[InputError] = []
    for position, table in enumerate(tables):
        path = ("downloads", position)
        try:
            download = _parse(table, path, timezone)
            if download.name in found:
                raise BadKey(("name",), f"two downloads are named {download.name!r}", "Rename one.")
        except InputError as error:
            problems += [with_path(problem, path) for problem in error.problems]
            continue
        stem = _usual_name(download)
        choices = (download.name, stem, *(f"{stem}-{number}" for number in range(2, len(tables) + 2)))
        name = next(each for each in choices if each and each not in found)
        found[name] = msgspec.structs.replace(download, name=name)
    refuse(problems)
    return [download for download in found.values() if download.enabled]


def _parse(table: Mapping[str, Any], path: KeyPath, timezone: str) -> DownloadSettings:
    table = dict(table)
    if (preset := table.pop("preset", None)) is not None:
        if str(preset) not in PRESETS:
            raise BadKey(("preset",), f"unknown preset {preset!r}", suggest(str(preset), PRESETS))
        table = {"name": preset, **PRESETS[preset], **table}
    return convert({"timezone": timezone, **table}, DownloadSettings, path)


def _usual_name(download: DownloadSettings) -> str:
    url = download.url or ""
    host = None if VARIABLE.match(url) else urlsplit(VARIABLE.sub("x", url)).hostname
    return download.folder or host or "download"
