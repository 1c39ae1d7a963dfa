"""Downloads of prices, dividends and splits, of one instrument or of many."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import polars as pl
from msgspec import structs

from tickdex.engine.errors import InputError, Origin, some
from tickdex.engine.fx import major
from tickdex.feeds.importers.contents import Choices, Quotes, Symbol, columns_note, counted, rows_of
from tickdex.feeds.importers.events import EVENT_HEADINGS, dividends_in, event_columns, splits_in
from tickdex.feeds.importers.repeats import DAY, one_row_a_day
from tickdex.feeds.importers.symbols import BLOOMBERG, name_in, symbol_of
from tickdex.feeds.importers.units import check_unit, currency_of_sign, without_currency
from tickdex.feeds.importers.vendors import YAHOO, YFINANCE, PriceVendor, investing_columns, vendor_of
from tickdex.feeds.importers.venues import venue_named
from tickdex.feeds.tables.categorical import categorical_text
from tickdex.feeds.tables.formats import Format, setting
from tickdex.feeds.tables.names import Names
from tickdex.feeds.tables.non_data_rows import without_notes
from tickdex.feeds.tables.numbers import is_missing
from tickdex.feeds.tables.problems import Problems
from tickdex.feeds.tables.schemas import TableSchema, key_of
from tickdex.feeds.tables.series import read_prices
from tickdex.feeds.tables.shaping import within_headings
from tickdex.feeds.tables.sheet import LINE, Sheet
from tickdex.feeds.tables.table import Table

QUOTES = TableSchema(
    "prices",
    ("date", "close"),
    (
        "id",
        "open",
        "high",
        "low",
        "volume",
        "ask",
        "adjusted_close",
        *EVENT_HEADINGS,
        "currency",
        "name",
        "exchange",
        "series",
    ),
    {
        "date": "trad_dt date1",
        "id": "tckr_symb sc_code",
        "close": "zamkniecie cls_pric",
        "open": "otwarcie eroffn opn_pric",
        "high": "najwyzszy hgh_pric",
        "low": "najnizszy lw_pric",
        "volume": "wolumen number_of_shares tottrdqty ttl_trd_qnty ttl_tradg_vol no_of_shrs",
        "adjusted_close": "adj_close close_adj close_adjusted",
        "name": "fin_instrm_nm sc_name company",
        "series": "scty_srs",
        **EVENT_HEADINGS,
    },
)


def is_stacked(headings: Sequence[str], below: Sequence[str]) -> bool:
    """yfinance's download() writes a row of fields, a row of tickers, and then a row with only "Date"."""
    return {key_of(row[0]) for row in (headings, below) if row} == {"price", "ticker"}


def quote_columns(headings: Sequence[str], renamed: Mapping[str, str]) -> dict[str, int]:
    if (names := investing_columns(headings)) and renamed.keys().isdisjoint(headings):
        return {name: at for at, name in enumerate(names)}
    return QUOTES.positions(
        [each if each in renamed else without_currency(each)[0] for each in headings], renamed
    )


def read_quotes(sheet: Sheet, form: Format, choices: Choices, problems: Problems) -> list[Quotes]:
    below = [
        str(cell or "") for row in sheet.cells.select(pl.exclude("^_.*$")).head(1).rows() for cell in row
    ]
    if is_stacked(sheet.headings, below):
        fields, tickers = (sheet.headings, below) if key_of(below[0]) == "ticker" else (below, sheet.headings)
        vendor = YAHOO if "Adj Close" in fields else YFINANCE
        body = sheet.cells[1:].filter(~pl.col("0").is_in(["Date", "Datetime"]).fill_null(False))
        sheet, names = replace(sheet, headings=["Date", *fields[1:]], cells=body), list(tickers)
    else:
        vendor = vendor_of([each for each in sheet.headings if each not in form.constants], sheet.origin.file)
        names = _securities(sheet) if vendor.name == "Bloomberg" else [""] * len(sheet.headings)
    blocks = _blocks(sheet, names, vendor, form)
    cells = without_notes(sheet, blocks[0][1]["date"], None, 2) if len(blocks) == 1 else sheet.cells
    cells = within_headings(cells, sheet, problems)
    reader = _Reader(sheet, vendor, form, choices, problems, len(blocks) > 1)
    found = [quotes for name, columns in blocks for quotes in reader.block(name, columns, cells)]
    if not found and not problems and "close" in blocks[0][1]:  # a list of actions may well be empty
        of = f" of {some(reader.empty)}" if reader.empty else ""
        raise InputError(f"the file has no closes{of}", "Download it again.", sheet.origin)
    if found:
        others = {at for _, columns in blocks[1:] for at in columns.values()} - {*blocks[0][1].values()}
        headings = ["" if at in others else each for at, each in enumerate(sheet.headings)]
        empty = [f"It has no closes of {some(reader.empty)}."] * bool(reader.empty)
        found[0].notes[:0] = [columns_note(headings, blocks[0][1]), *empty, *dict.fromkeys(reader.notes)]
    return found


def _securities(sheet: Sheet) -> list[str]:
    """In a Bloomberg sheet, a security's name is above the first of its columns."""
    names = [""]
    for at in range(len(sheet.headings)):
        above = (row[at] for row in sheet.above if at < len(row) and BLOOMBERG.fullmatch(row[at]))
        names.append(next(above, names[-1]))
    return names[1:]


def _blocks(
    sheet: Sheet, names: Sequence[str], vendor: PriceVendor, form: Format
) -> list[tuple[str, dict[str, int]]]:
    """Each instrument's columns. Its dates are in the nearest column of dates to the left of its close."""
    # ariva's Volumen is money, not shares.
    headings = ["" if vendor.name == "ariva" and key_of(one) == "volumen" else one for one in sheet.headings]
    dated = [at for at, one in enumerate(headings) if "date" in QUOTES.positions([one], form.columns)]
    blocks = []
    for name in dict.fromkeys(names):
        own = [heading if names[at] == name else "" for at, heading in enumerate(headings)]
        columns = quote_columns(own, form.columns)
        if "close" in columns and (dated or "date" in columns):
            if name or "date" not in columns:
                columns["date"] = max((at for at in dated if at < columns["close"]), default=dated[0])
            blocks.append((name, _better_columns(sheet, own, columns, form)))
    if not blocks and (events := event_columns(headings, form.columns)):
        return [("", events)]
    if not blocks:
        raise InputError("the file has no closes", "Download it again, with them.", sheet.origin)
    return blocks


def _better_columns(
    sheet: Sheet, headings: Sequence[str], columns: dict[str, int], form: Format
) -> dict[str, int]:
    """Where two headings could serve."""
    close = columns["close"]
    for at, heading in enumerate(headings):
        is_twin = at != close and key_of(without_currency(heading)[0]) == key_of(
            without_currency(headings[close])[0]
        )
        if not is_twin or sheet.cells[str(at)].equals(sheet.cells[str(close)]):
            continue
        if heading.casefold() == headings[close].casefold():
            cause = f"the columns {min(at, close) + 1} and {max(at, close) + 1} are both {heading!r}"
            raise InputError(cause, "Rename the one that is not the close.", sheet.origin)
        if "close" not in form.columns.values():
            cause = f"both {headings[close]!r} and {heading!r} could be the close"
            raise InputError(cause, f'Rename one, or choose with --column "{heading}=close".', sheet.origin)
    if "id" in columns and key_of(headings[columns["id"]]) == "id" and "id" not in form.columns.values():
        others = QUOTES.positions(
            ["" if at == columns["id"] else each for at, each in enumerate(headings)], {}
        )
        if "id" in others and sheet.cells[str(columns["id"])].cast(pl.String).str.contains(r"^\d+$").all():
            return columns | {"id": others["id"]}  # beside a symbol, a number is the vendor's own key
    return columns


@dataclass
class _Reader:
    sheet: Sheet
    vendor: PriceVendor
    form: Format
    choices: Choices
    problems: Problems
    has_several: bool
    notes: list[str] = field(default_factory=list)  # about the whole file
    empty: list[str] = field(default_factory=list)  # the instruments with no close

    def block(self, own: str, columns: Mapping[str, int], cells: pl.DataFrame) -> Iterator[Quotes]:
        frame = cells.select(LINE, **{column: str(at) for column, at in columns.items()})
        frame = frame.filter(pl.any_horizontal(pl.exclude(LINE).is_not_null()))
        called = next(iter(_values(frame, "id")), own) if self.choices.id else ""
        frame = self._with_ids(frame, own)
        titles = {
            name: self.sheet.headings[columns[name]] for name in ("close", "dividend") if name in columns
        }
        for title in titles.values():
            check_unit(title, self.choices.currency, self.sheet.origin)
        if self.vendor.name == "investing.com":  # its last column shows the decimal mark
            frame = frame.join(
                cells.select(LINE, change=str(len(self.sheet.headings) - 1)), LINE, maintain_order="left"
            )
        form = self._with_date_order(frame)
        # Bad dates are reported when the closes are read.
        days = Table(self.sheet, frame, form, Problems() if "close" in frame else self.problems).dates(
            "date", True
        )
        frame = frame.with_columns(pl.Series(DAY, days.tolist(), pl.Date))
        if "close" in frame:
            frame = one_row_a_day(frame, self.sheet, self.notes)
        table = Table(self.sheet, frame.drop(DAY), form, self.problems)
        paid_in = without_currency(titles.get("dividend", ""))[1]
        paid_in = paid_in or (None if "close" in frame else self.choices.currency)
        dividends = dividends_in(table, frame[DAY].to_list(), "close" in frame, paid_in)
        splits = splits_in(table, frame[DAY].to_list())
        rows = self._closes(table) if "close" in frame else {}
        frame = frame.with_columns(
            unit=table.numbers("close")["unit"], adjusted_close=table.numbers("adjusted_close")["value"]
        )
        for (name,), part in frame.partition_by("id", as_dict=True).items():
            if "close" in frame and name not in rows:
                self.empty.append(str(name))
                continue
            quotes = self._quotes(str(name), part, rows.get(name), titles.get("close", ""))
            quotes.called = called
            quotes.dividends = dividends[name] if "dividend" in frame else None
            quotes.splits = splits[name] if "split" in frame or "new" in frame else None
            yield quotes

    def _with_ids(self, frame: pl.DataFrame, own: str) -> pl.DataFrame:
        choices, file = self.choices, self.sheet.origin.file
        if "id" in frame and frame["id"].count():
            frame = frame.with_columns(id=pl.Series(categorical_text(frame["id"]).tolist(), dtype=pl.String))
            if frame["id"].n_unique() > 1 and (choices.id or frame["id"].has_nulls()):
                cause = "the file holds several instruments"
                raise InputError(cause, "Leave --id out, and have the file name each.", self.sheet.origin)
            return frame.with_columns(id=pl.lit(choices.id)) if choices.id else frame
        if self.has_several and (choices.id or not own):
            cause = "the file holds several instruments"
            raise InputError(cause, "Leave --id out, and have the file name each.", self.sheet.origin)
        if not (name := choices.id or own or name_in(file)):
            cause = f"the file ({self.vendor.name}) does not say whose prices these are"
            raise InputError(cause, "Give the instrument with --id.", Origin(file))
        if not (choices.id or own):
            self.notes.append(
                f"The symbol {symbol_of(name, None).name} is a guess from the file's name; --id sets another."
            )
        return frame.with_columns(id=pl.lit(name))

    def _with_date_order(self, frame: pl.DataFrame) -> Format:
        table, order = Table(self.sheet, frame, self.form, self.problems), self.vendor.order
        if order and table.doubtful_date and (order == "dmy" or "/" in table.doubtful_date):
            self.notes.append(
                f"The dates could be read either way. The guess is {self.vendor.name}'s usual order, "
                f"{order}; for another, {setting('date_order', self.sheet.origin.file)}"
            )
            return structs.replace(self.form, date_order=order)
        # The only date that shows the order may be in a row that is left out.
        is_iso = all(text[:4].isdigit() for text in table.distinct("date").values if text)
        return self.form if is_iso else structs.replace(self.form, date_order=table.date_order)

    def _closes(self, table: Table) -> dict[str, pl.DataFrame]:
        frame = table.frame
        gaps = is_missing(frame["close"])
        if frame["id"].n_unique() > 1:  # an exchange writes 0 for a share that did not trade
            gaps |= (table.numbers("close")["value"] == 0).fill_null(False)
        if len(lines := frame[LINE].filter(gaps)) and not gaps.all():
            self.notes.append(f"Left out {counted(len(lines), 'row')} with no close, from line {lines[0]}.")
        kept = frame.filter(~gaps).drop("currency", strict=False)
        rows = rows_of(
            read_prices([Table(self.sheet, kept, table.form, self.problems)], Names({}), self.problems)
        )
        return {str(name): part.drop("id") for (name,), part in rows.partition_by("id", as_dict=True).items()}

    def _quotes(self, name: str, part: pl.DataFrame, rows: pl.DataFrame | None, heading: str) -> Quotes:
        vendor = self.vendor
        source = (
            vendor.name if rows is not None or vendor.name != "a table of prices" else "a table of actions"
        )
        closes = pl.DataFrame(schema={"date": pl.Date, "close": pl.Float64}) if rows is None else rows
        quotes = Quotes(
            self.sheet.origin.file, source, self._symbol(name, part, heading), closes, vendor.adjusted
        )
        quotes.may_hide_dividends = vendor.may_hide_dividends
        given, headed = self.choices.currency, without_currency(heading)[1]
        if given and headed and major(given) != major(headed):
            quotes.warnings.append(
                f"The heading {heading!r} contradicts --currency {given}. Nothing is converted."
            )
        if re.search("(?i)adj", heading) and not re.search("(?i)unadj", heading):
            quotes.adjusted = "all"
        adjusted = part.select(DAY, "adjusted_close").filter(pl.col("adjusted_close") > 0)
        quotes.adjusted_closes = dict(adjusted.iter_rows())
        if titles := _values(part, "name"):
            quotes.attributes["name"] = titles[-1]
        if len(places := _values(part, "exchange")) == 1 and (venue := venue_named(places[0])):
            quotes.attributes["exchange"] = venue.mic
        if len(closes) > 2 and np.median(np.diff(closes["date"].cast(pl.Int64).to_numpy())) > 6:
            quotes.is_daily = False
            quotes.warnings.append(
                "These are weekly or monthly rows, which may bear the period's first day and its last close. "
                "Download daily prices before an index uses them."
            )
        return quotes

    def _symbol(self, name: str, part: pl.DataFrame, heading: str) -> Symbol:
        symbol = symbol_of(name, self.vendor.currency)
        if self.choices.id:
            symbol = symbol._replace(name=name, alias=None)
        if self.choices.currency:
            return symbol._replace(currency=self.choices.currency, stated=True)
        marks = [*_values(part, "currency"), *_values(part, "unit")] if heading else []
        found = {*map(currency_of_sign, marks), without_currency(heading)[1]}
        if len(stated := sorted(filter(None, found))) > 1:
            cause = f"the closes of {name} are in {' and '.join(stated)}"
            raise InputError(cause, "Choose the rows of one with --where.", self.sheet.origin)
        if stated or ("$" in marks and symbol.currency == "USD"):
            return symbol._replace(currency=stated[0] if stated else "USD", stated=True)
        return symbol._replace(
            stated=self.vendor.has_one_currency and symbol.currency == self.vendor.currency
        )


def _values(frame: pl.DataFrame, column: str) -> list[str]:
    return (
        frame[column].cast(pl.String).drop_nulls().unique(maintain_order=True).to_list()
        if column in frame
        else []
    )
