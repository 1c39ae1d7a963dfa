"""Merge imported rows into tables that may already hold the same rows, or conflicting ones."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from datetime import date
from decimal import Decimal
from functools import cache

import polars as pl

from tickdex.engine.actions import Action
from tickdex.engine.errors import InputError, Origin
from tickdex.engine.market import Composition, Market
from tickdex.feeds.importers.downloads import rows_of
from tickdex.feeds.importers.imported import ImportedFiles

_KEYS = ["id", "date"]
_AS_FX = {"id": "pair", "close": "rate"}


class Merger:
    """Each `add_` method returns how many rows were new. With `replace`, earlier imports are overwritten."""

    def __init__(
        self, market: Market, own: Callable[[], Market], files: ImportedFiles, replace: bool
    ) -> None:
        """`own` reads the tables without the imported files."""
        self._own = cache(own)
        self._files = files
        self._replace = replace
        self._closes = {"prices": _by_id(rows_of(market.prices)), "fx": _by_id(rows_of(market.fx.series))}
        self._compositions = {
            (name, day): one for name, days in market.compositions.items() for day, one in days.items()
        }
        self._attributes = {
            name: set(instrument.attributes) for name, instrument in market.instruments.items()
        }
        self.actions: dict[str, list[Action]] = defaultdict(list)
        for action in market.actions.all:
            self.actions[action.id].append(action)

    def latest_close(self, name: str, day: date) -> date | None:
        known = self._closes["prices"].get(name)
        return (
            None if known is None else known.select(pl.col("date").filter(pl.col("date") <= day).max()).item()
        )

    def add_instrument(self, name: str, cells: Mapping[str, str]) -> bool:
        """Add an instrument, or fill its empty cells. Existing values are never changed."""
        is_new = name not in self._attributes
        filled = self._attributes.setdefault(name, set())
        if fresh := {key: value for key, value in cells.items() if key not in filled}:
            self._files.add("instruments", [{"id": name, "currency": cells["currency"], **fresh}])
            filled.update(fresh)
        return is_new

    def add_closes(self, table: str, rows: pl.DataFrame, file: str) -> int:
        added = 0
        for name, own in _by_id(rows).items():
            known = self._closes[table].get(name, own.clear()).select(*_KEYS, "close")
            both = own.join(known, _KEYS, "left", suffix="_known", maintain_order="left")
            clashes = both.filter(pl.col("close") != pl.col("close_known"))
            if len(clashes):
                first = clashes.row(0, named=True)
                cause = (
                    f"{name} on {first['date']} is {first['close']} here and {first['close_known']} "
                    f"in the {table} table (days that differ: {len(clashes)})"
                )
                self._remove_conflicting(
                    table, _named(table, clashes.select(_KEYS)), len(clashes), cause, file
                )
            fresh = both.filter(pl.col("close").ne_missing(pl.col("close_known"))).drop("close_known")
            self._files.add(table, _named(table, fresh))
            self._closes[table][name] = pl.concat(
                [known.join(fresh, _KEYS, "anti"), fresh.select(known.columns)]
            )
            added += len(fresh)
        return added

    def add_action(self, action: Action, file: str) -> int:
        # A vendor's dividend may be one that the table has as special.
        kinds = ("split", "stock_dividend") if action.type == "split" else ("dividend", "special_dividend")
        existing = [
            a for a in self.actions[action.id] if a.date == action.date and a.type in kinds and not a.index
        ]
        keys: dict[str, str | None] = {"date": str(action.date), "id": action.id, "type": action.type}
        if existing and abs(sum(map(_size, existing)) - _size(action)) <= _size(action) / 1000:
            return 0
        if existing:
            cause = (
                f"the {action.type} of {action.id} on {action.date} differs from that at {existing[0].origin}"
            )
            self._remove_conflicting("actions", pl.DataFrame([keys]), len(existing), cause, file)
        terms = {"amount": action.amount, "new": action.new, "old": action.old}
        self._files.add(
            "actions", [keys | {name: f"{term:f}" for name, term in terms.items() if term is not None}]
        )
        self.actions[action.id] = [
            *(known for known in self.actions[action.id] if known not in existing),
            action,
        ]
        return 1

    def add_composition(self, index: str, day: date, weights: Mapping[str, Decimal], file: str) -> bool:
        composition, known = Composition.of_weights(weights), self._compositions.get((index, day))
        keys = {"date": str(day), "index": index}
        if known == composition:
            return False
        if known:
            cause = f"the tables hold another composition of {index} on {day}"
            self._remove_conflicting("compositions", pl.DataFrame([keys]), len(known.members), cause, file)
        rows = [keys | {"id": name, "weight": f"{weight:f}"} for name, weight in weights.items()]
        self._files.add("compositions", rows)
        self._compositions[index, day] = composition
        return True

    def _remove_conflicting(self, table: str, keys: pl.DataFrame, count: int, cause: str, file: str) -> None:
        if not self._replace:
            remedy = "Check that it is the same thing; --replace overwrites what an earlier import added."
            raise InputError(cause, remedy, Origin(file))
        if self._files.remove(table, keys) < count or self._is_in_user_files(table, keys):
            remedy = "--replace overwrites only earlier imports; correct the other rows yourself."
            raise InputError(cause, remedy, Origin(file))

    def _is_in_user_files(self, table: str, keys: pl.DataFrame) -> bool:
        """Whether the user's own files have any of these rows too."""
        own = self._own()
        if table == "compositions":
            return any(
                date.fromisoformat(day) in own.compositions.get(index, ()) for day, index in keys.rows()
            )
        if table == "actions":
            return any((str(a.date), a.id, a.type) in keys.rows() for a in own.actions.of(keys["id"][0]))
        series = own.fx.series if table == "fx" else own.prices
        return any((series.latest(name, day) or (None,))[0] == day for name, day in keys.rows())


def _by_id(rows: pl.DataFrame) -> dict[str, pl.DataFrame]:
    return {str(name): part for (name,), part in rows.partition_by("id", as_dict=True).items()}


def _named(table: str, rows: pl.DataFrame) -> pl.DataFrame:
    return rows.rename(_AS_FX, strict=False) if table == "fx" else rows


def _size(action: Action) -> Decimal:
    return action.amount or action.ratio + (action.type == "stock_dividend")
