"""Merge imported rows into tables that may already hold the same rows, or conflicting ones."""

from collections import defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from datetime import date
from decimal import Decimal
from functools import cache

import polars as pl

from tickdex.engine.actions import Action
from tickdex.engine.errors import InputError, Origin
from tickdex.engine.market import Composition, Market
from tickdex.engine.series import Series
from tickdex.feeds.importers.contents import rows_of
from tickdex.feeds.importers.imported import ImportedFiles

SHARE_CHANGES = ("split", "stock_dividend")
PAYMENTS = ("dividend", "special_dividend", "return_of_capital")

_KEYS = ["id", "date"]
_COLUMNS = {"prices": {}, "fx": {"id": "pair", "close": "rate"}, "rates": {"close": "rate"}}
_NO_ROWS = pl.DataFrame(schema={"id": pl.String, "date": pl.Date, "close": pl.Float64})


class Merger:
    """Each `add_` method returns what was new. With `replace`, earlier imports are overwritten."""

    def __init__(
        self, market: Market, own: Callable[[], Market], files: ImportedFiles, replace: bool
    ) -> None:
        """`own` reads the tables without the imported files."""
        self._own = cache(own)
        self._files = files
        self._replace = replace
        self._closes = cache(lambda table: _by_id(rows_of(_series(market, table))))
        self._imported_days = cache(self._read_imported_days)
        self._compositions = {
            (name, day): one for name, days in market.compositions.items() for day, one in days.items()
        }
        self._attributes = {
            name: dict(instrument.attributes) for name, instrument in market.instruments.items()
        }
        self.actions: dict[str, list[Action]] = defaultdict(list)
        for action in market.actions.all:
            self.actions[action.id].append(action)

    def rows(self, table: str, name: str) -> pl.DataFrame:
        return self._closes(table).get(name, _NO_ROWS)

    def closes(self, name: str) -> dict[date, float]:
        rows = self.rows("prices", name)
        return dict(zip(rows["date"].to_list(), rows["close"].to_list(), strict=True))

    def imported_days(self, table: str, name: str) -> set[date]:
        return self._imported_days(table)[name]

    def imported_closes(self, name: str) -> dict[date, float]:
        days = self.imported_days("prices", name)
        return {day: close for day, close in self.closes(name).items() if day in days}

    def is_imported(self, action: Action) -> bool:
        """An action that this import has added has the origin of a whole file."""
        origin = action.origin
        return origin is not None and (not origin.line or origin.file == str(self._files.path("actions")))

    def latest_close(self, name: str, day: date) -> date | None:
        latest: date | None = (
            self.rows("prices", name).select(pl.col("date").filter(pl.col("date") <= day).max()).item()
        )
        return latest

    def attribute(self, name: str, key: str) -> str:
        return str(self._attributes.get(name, {}).get(key, ""))

    def add_instrument(self, name: str, cells: Mapping[str, str]) -> None:
        """Add an instrument, or fill its empty cells. Existing values are never changed."""
        filled = self._attributes.setdefault(name, {})
        if fresh := {key: value for key, value in cells.items() if key not in filled}:
            self._files.add("instruments", [{"id": name, "currency": cells["currency"], **fresh}])
            filled.update(fresh)

    def correct(self, name: str, key: str, value: str) -> bool:
        """Change a cell of an instrument, if an import gave it."""
        rows = self._files.rows("instruments")
        if key not in rows or not rows.filter(id=name)[key].count():
            return False
        self._files.add("instruments", [{"id": name, key: value}])
        self._attributes[name][key] = value
        return True

    def add_closes(
        self, table: str, name: str, rows: pl.DataFrame, file: str, error: float = 0
    ) -> list[date]:
        """Add one id's rows. A close within `error` of the one in the table is the same close."""
        known = self.rows(table, name).select("date", known="close")
        both = rows.with_columns(id=pl.lit(name)).join(known, "date", "left", maintain_order="left")
        differs = (pl.col("close") - pl.col("known")).abs() > error
        if len(clashes := both.filter(differs)):
            self._remove_closes(table, name, clashes["date"].to_list(), _clash(table, clashes), file)
        fresh = both.filter(differs.fill_null(True)).drop("known")
        self._add_rows(table, name, fresh)
        return fresh["date"].to_list()

    def rewrite_closes(self, name: str, rows: pl.DataFrame, file: str) -> None:
        """Put restored prices in the place of the adjusted ones that were imported."""
        cause = f"the imported closes of {name} are adjusted, and your own files have some of those days too"
        self._remove_closes("prices", name, rows["date"].to_list(), cause, file, forced=True)
        self._add_rows("prices", name, rows)

    def withdraw_closes(self, table: str, name: str, days: Collection[date]) -> None:
        keys = pl.DataFrame({"id": name, "date": sorted(days)})
        self._files.remove(table, keys.rename(_COLUMNS[table], strict=False))
        self.imported_days(table, name).difference_update(days)
        self._closes(table)[name] = self.rows(table, name).join(keys, _KEYS, "anti")

    def add_actions(self, actions: Sequence[Action], file: str) -> int:
        """Add one instrument's split, or its dividends, of one day."""
        first = actions[0]
        # A vendor's dividend may be one that the table has as special.
        kinds = SHARE_CHANGES if first.type in SHARE_CHANGES else PAYMENTS
        existing = [
            a for a in self.actions[first.id] if a.date == first.date and a.type in kinds and not a.index
        ]
        if existing:
            size, known = (float(sum(map(size_of, each))) for each in (actions, existing))
            currencies = {action.currency for action in (*actions, *existing)}
            # The user's own row may name the currency that the download leaves out.
            is_same_unit = len(currencies) == 1 or not (
                first.currency and all(map(self.is_imported, existing))
            )
            if is_same_unit and abs(known - size) <= size / 1000:
                return 0
            cause = (
                f"the {first.type} of {first.id} on {first.date} differs from that at {existing[0].origin}"
            )
            self._check_replaceable(cause, file, all(map(self.is_imported, existing)))
            self.withdraw_actions(existing)
        for action in actions:
            terms = {"amount": action.amount, "new": action.new, "old": action.old}
            cells = {name: f"{term:f}" for name, term in terms.items() if term is not None}
            self._files.add("actions", [{**_keys(action), "currency": action.currency, **cells}])
        self.actions[first.id] += actions
        return len(actions)

    def withdraw_actions(self, actions: Sequence[Action]) -> None:
        self._files.remove("actions", pl.DataFrame(list(map(_keys, actions))))
        name = actions[0].id
        self.actions[name] = [action for action in self.actions[name] if action not in actions]

    def add_composition(self, index: str, day: date, weights: Mapping[str, Decimal], file: str) -> bool:
        composition, known = Composition.of_weights(weights), self._compositions.get((index, day))
        keys = {"date": str(day), "index": index}
        if known == composition:
            return False
        if known:
            cause = f"the tables hold another composition of {index} on {day}"
            self._check_replaceable(cause, file, True)
            self._check_replaceable(cause, file, day not in self._own().compositions.get(index, ()))
            self._files.remove("compositions", pl.DataFrame([keys]))
        rows = [keys | {"id": name, "weight": f"{weight:f}"} for name, weight in weights.items()]
        self._files.add("compositions", rows)
        self._compositions[index, day] = composition
        return True

    def _add_rows(self, table: str, name: str, rows: pl.DataFrame) -> None:
        if len(rows):
            self._files.add(table, rows.rename(_COLUMNS[table], strict=False))
            self.imported_days(table, name).update(rows["date"].to_list())
            self._closes(table)[name] = pl.concat([self.rows(table, name), rows], how="diagonal")

    def _remove_closes(
        self, table: str, name: str, days: Sequence[date], cause: str, file: str, forced: bool = False
    ) -> None:
        self._check_replaceable(cause, file, True, forced)
        own = _series(self._own(), table)
        is_own = any((own.latest(name, day) or (None,))[0] == day for day in days)
        self._check_replaceable(
            cause, file, not is_own and self.imported_days(table, name) >= set(days), forced
        )
        self.withdraw_closes(table, name, days)

    def _check_replaceable(self, cause: str, file: str, is_imported: bool, forced: bool = False) -> None:
        if not (self._replace or forced):
            remedy = "Check that it is the same thing; --replace overwrites what an earlier import added."
            raise InputError(cause, remedy, Origin(file))
        if not is_imported:
            remedy = "An import overwrites only earlier imports; correct the other rows yourself."
            raise InputError(cause, remedy, Origin(file))

    def _read_imported_days(self, table: str) -> dict[str, set[date]]:
        key = _COLUMNS[table].get("id", "id")
        days = self._files.rows(table).group_by(key).agg(pl.col("date").str.to_date("%Y-%m-%d"))
        return defaultdict(set, {name: set(found) for name, found in days.iter_rows()})


def size_of(action: Action) -> Decimal:
    return action.amount or action.ratio + (action.type == "stock_dividend")


def _series(market: Market, table: str) -> Series:
    series: Series = market.fx.series if table == "fx" else getattr(market, table)
    return series


def _keys(action: Action) -> dict[str, str]:
    return {"date": str(action.date), "id": action.id, "type": action.type}


def _by_id(rows: pl.DataFrame) -> dict[str, pl.DataFrame]:
    return {str(name): part for (name,), part in rows.partition_by("id", as_dict=True).items()}


def _clash(table: str, clashes: pl.DataFrame) -> str:
    first = clashes.row(0, named=True)
    cause = (
        f"{first['id']} on {first['date']} is {first['close']} here and {first['known']} "
        f"in the {table} table (days that differ: {len(clashes)})"
    )
    ratios = (clashes["close"] / clashes["known"]).to_numpy()
    if table == "prices" and len(ratios) > 1 and ratios.max() < ratios.min() * 1.001:
        cause += f", always by the factor {ratios[0]:.4g}"
        cause += ", as if adjusted for a split or dividend that the actions lack. If so, import that first"
    return cause
