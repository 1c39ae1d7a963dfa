"""Numbers as people write them: 1.234,5 and $1,234.50 and 1 234,5 EUR and 2.5% and 1.2B."""

from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal

import polars as pl

from tickdex.engine.errors import InputError, Origin
from tickdex.feeds.tables.formats import setting
from tickdex.feeds.tables.problems import shown

# What vendors write for "no value". A spreadsheet's #DIV/0! is not among them: that is an error.
_MISSING = r"(?i)^(?:[-–—.]|--+|n/?a|n\.a\.|k\.a\.|nan|nat|null|none|#n/?a\b.*|#nv)$"
_UNIT = r"(?:[A-Z]{0,2}\p{Sc}|[A-Z]{3}|GBp|ZAc|S?Fr\.?|kr\.?|zł|Kč|円|p)"
_MILLIONS = r"(?:[kKMBT]|mn|bn|Tsd\.?|Mio\.?|Mrd\.?)"
_POWERS = {"k": 3, "tsd": 3, "m": 6, "mn": 6, "mio": 6, "b": 9, "bn": 9, "mrd": 9, "t": 12}
_SPACES = r"\s'’"
_AFFIXES = (
    rf"^(?<open>\()?(?<sign>[-+−])?\s*(?<before>{_UNIT})?\s*(?<late_sign>[-+−])?"
    rf"(?<digits>[0-9.,]*[0-9](?:[{_SPACES}][0-9.,]*[0-9])*[.,]?)(?:[eE](?<exponent>[-+]?[0-9]{{1,3}}))?"
    rf"\s*(?<scale>{_MILLIONS})??\s*(?:(?<percent>%)|(?<after>{_UNIT}))?(?<close>\))?$"
)
_OTHER = {".": ",", ",": "."}
# Cells that show a decimal mark must number at least this fraction of the ambiguous cells that the mark would
# turn into thousands. Fewer are more likely typing errors.
_LEAST_SHARE = 1 / 20


def _digits(mark: str) -> str:
    """Groups of three, or India's groups of two before the last, and then any decimals."""
    gap = f"[{_OTHER[mark]}{_SPACES}]"
    groups = rf"[1-9][0-9]{{0,2}}(?:{gap}[0-9]{{3}})+|[1-9][0-9]?(?:{gap}[0-9]{{2}})+{gap}[0-9]{{3}}"
    return rf"^(?:{groups}|[0-9]*)(?:[{mark}][0-9]*)?$"


def is_missing(cells: pl.Series) -> pl.Series:
    if cells.dtype != pl.String:
        return cells.is_null()
    return cells.str.contains(_MISSING).fill_null(True)


def is_unquoted_number(cell: str) -> bool:
    return cell.replace(",", "").replace(".", "").strip("$€£% +-").isdigit()


def _parts(cells: pl.Series) -> pl.DataFrame:
    if (cells.str.len_bytes() != cells.str.len_chars()).any():
        cells = cells.str.normalize("NFKC")  # full-width digits and the many kinds of space
    return cells.str.extract_groups(_AFFIXES).struct.unnest()


def _bare(cells: pl.Series) -> pl.Series:
    """Only the digits and the marks between them."""
    return _parts(cells)["digits"] if cells.str.contains("[^0-9.,]").any() else cells


@dataclass(frozen=True)
class DecimalMarkEvidence:
    """How many cells can only have a decimal point, or a decimal comma; and how many, like 1.234
    and 1,234, can be read both ways."""

    points: int = 0
    commas: int = 0
    open_points: int = 0
    open_commas: int = 0

    @classmethod
    def of(cls, cells: pl.Series) -> "DecimalMarkEvidence":
        if cells.dtype != pl.String:
            return cls()
        digits = _bare(cells.filter(cells.str.contains("[0-9][.,]|[.,][0-9]")))
        point, comma = (digits.str.contains(_digits(mark)) for mark in ".,")
        dotted = digits.str.contains(".", literal=True)
        counts = point & ~comma, comma & ~point, point & comma & dotted, point & comma & ~dotted
        return cls(*(int(flags.sum()) for flags in counts))

    def __add__(self, other: "DecimalMarkEvidence") -> "DecimalMarkEvidence":
        return DecimalMarkEvidence(
            *(mine + theirs for mine, theirs in zip(vars(self).values(), vars(other).values(), strict=True))
        )

    @property
    def mark(self) -> str | None:
        """The decimal mark, if the cells show it."""
        if self.points > self.commas and self.points >= self.open_commas * _LEAST_SHARE:
            return "."
        if self.commas > self.points and self.commas >= self.open_points * _LEAST_SHARE:
            return ","
        return None


def ambiguous_number(cells: pl.Series, file: str, lines: Sequence[int] | pl.Series, mark: str) -> InputError:
    """The error for the first cell in which `mark` may be the decimal mark or a thousands separator."""
    row = _bare(cells).str.contains(rf"^[1-9][0-9]{{0,2}}[{mark}][0-9]{{3}}$").arg_max() or 0
    return InputError(
        f"{shown(cells[row])} is ambiguous: the {mark!r} may be the decimal mark or a thousands separator",
        "To say which is the decimal mark, " + setting('decimal = "." or decimal = ","', file),
        Origin(file, lines[row]),
    )


def read_numbers(cells: pl.Series, mark: str) -> pl.DataFrame:
    """Each cell's `text` as Python spells it (null if it is no number), whether it is a `percent`,
    and the currency sign or code written beside it, as `unit`."""
    if cells.dtype != pl.String:
        text = cells.cast(pl.String)
    elif cells.str.contains(f"^[0-9]+(?:[{mark}][0-9]+)?$").all():
        text = cells.str.replace(",", ".", literal=True)
    elif cells.str.contains("[^0-9.,]").any():
        return _decorated(_parts(cells), mark)
    else:
        text = pl.select(_without_separators(pl.lit(cells), mark)).to_series()
    return text.to_frame("text").with_columns(percent=False, unit=pl.lit(None, pl.String))


def decimals_of(numbers: pl.DataFrame, per_hundred: bool = False) -> list[Decimal | None]:
    """From the columns of `read_numbers`, and a `value` that is null where there is no number."""
    if not (numbers["value"].has_nulls() or numbers["percent"].any()):
        return list(map(Decimal, numbers["text"].to_list()))
    return [
        None if value is None else Decimal(text).scaleb(-2) if percent and not per_hundred else Decimal(text)
        for text, value, percent in numbers.select("text", "value", "percent").iter_rows()
    ]


def _without_separators(digits: pl.Expr, mark: str) -> pl.Expr:
    plain = digits.str.replace_all(f"[{_OTHER[mark]}{_SPACES}]", "").str.replace(",", ".", literal=True)
    return pl.when(digits.str.contains(_digits(mark)) & (digits != mark)).then(plain)


def _decorated(parts: pl.DataFrame, mark: str) -> pl.DataFrame:
    has = {name: pl.col(name).is_not_null() for name in parts.columns}
    negative = has["open"] | pl.coalesce("sign", "late_sign").is_in(["-", "−"]).fill_null(False)
    scale = pl.col("scale").str.to_lowercase().str.strip_suffix(".").replace_strict(_POWERS, default=0)
    power = pl.col("exponent").cast(pl.Int64).fill_null(0) + scale
    text = pl.concat_str(
        pl.when(negative).then(pl.lit("-")).otherwise(pl.lit("")),
        _without_separators(pl.col("digits"), mark),
        pl.when(power != 0).then(pl.format("e{}", power)).otherwise(pl.lit("")),
    )
    sound = (has["open"] == has["close"]) & ~(has["sign"] & has["late_sign"])
    return parts.select(
        text=pl.when(sound).then(text), percent=has["percent"], unit=pl.coalesce("before", "after")
    )
