"""From the tables to a `Market`."""

from collections import defaultdict
from collections.abc import Mapping
from datetime import date
from decimal import Decimal
from pathlib import Path

import numpy as np
import polars as pl

from tickdex.engine.actions import Action, Actions
from tickdex.engine.calendars import Calendars
from tickdex.engine.errors import Origin
from tickdex.engine.fx import Fixings
from tickdex.engine.market import BondTerms, Composition, Fundamentals, Instrument, Market
from tickdex.engine.series import Series
from tickdex.engine.times import EPOCH_ORDINAL
from tickdex.feeds.tables.folder import files_in, table_of
from tickdex.feeds.tables.formats import Formats

_TEXT = {"id", "parent", "company", "issuer", "aliases", "name"}


def read_market(folder: Path, formats: Formats | None = None) -> Market:
    frames = defaultdict(list)
    for path in files_in(folder):
        if table := table_of(path, folder):
            frames[table].append(pl.read_csv(path, infer_schema=False))
    return market_from_frames({name: pl.concat(parts, how="diagonal") for name, parts in frames.items()})


def market_from_frames(frames: Mapping[str, pl.DataFrame]) -> Market:
    def rows(table, typed=False):
        frame = frames.get(table, pl.DataFrame()).cast(pl.String)
        if typed:
            frame = pl.DataFrame([_attribute(column) for column in frame])
        for line, row in enumerate(frame.iter_rows(named=True), 2):
            yield {k: v for k, v in row.items() if v is not None}, Origin(f"{table}.csv", line)

    day = date.fromisoformat
    instruments = {
        r["id"]: Instrument(
            r["id"],
            r["currency"],
            r.get("exchange"),
            r.get("country"),
            r.get("name"),
            tuple(r.get("aliases", "").replace("|", " ").split()),
            r,
            o,
        )
        for table in ("instruments", "bonds")
        for r, o in rows(table, True)
    }
    bonds = {
        r["id"]: BondTerms(
            r["id"],
            r["currency"],
            Decimal(r["coupon"]),
            int(r["frequency"]),
            r["day_count"],
            *(day(r[k]) if k in r else None for k in ("issue_date", "maturity", "first_coupon")),
            int(r.get("ex_days", 0)),
            o,
        )
        for r, o in rows("bonds")
    }
    numbers = ("amount", "new", "old", "price")
    actions = [
        Action(
            **{k: Decimal(v) if k in numbers else day(v) if k == "date" else v for k, v in r.items()},
            origin=o,
        )
        for r, o in rows("actions")
    ]
    groups = {}
    for r, o in rows("compositions"):
        by = next(k for k in ("weight", "shares", "amount") if k in r)
        groups.setdefault((r["index"], day(r["date"])), (by, {}, o))[1][r["id"]] = Decimal(r[by])
    compositions = defaultdict(dict)
    for (index, when), (by, members, o) in sorted(groups.items()):
        compositions[index][when] = (
            Composition.of_weights(members, o) if by == "weight" else Composition(by, members, o)
        )
    values = defaultdict(dict)
    for r, _ in sorted(rows("fundamentals", True), key=lambda pair: pair[0]["date"]):
        for key in r.keys() - {"date", "id"}:
            dates, cells = values[key].setdefault(r["id"], ([], []))
            dates.append(r["date"])
            cells.append(r[key])
    overrides = defaultdict(dict)
    for r, _ in rows("calendars"):
        overrides[r["calendar"]][day(r["date"])] = r.get("status", "closed")
    fx = frames["fx"].rename({"pair": "id", "rate": "close"}) if "fx" in frames else None
    return Market(
        instruments,
        _series(frames.get("prices")),
        Fixings(_series(fx)),
        dict(compositions),
        Actions(actions),
        Fundamentals(dict(values)),
        bonds,
        Calendars(dict(overrides)),
    )


def _attribute(column):
    if column.name in _TEXT:
        return column
    for typed in (
        column.cast(pl.Float64, strict=False),
        column.str.to_date("%Y-%m-%d", strict=False),
        column.replace_strict({"true": True, "false": False}, default=None),
    ):
        if typed.null_count() == column.null_count():
            return typed
    return column


def _series(frame):
    if frame is None:
        return Series.of()
    ids = frame["id"].unique().sort()
    days = frame["date"].cast(pl.String).str.to_date("%Y-%m-%d").cast(pl.Int64).to_numpy() + EPOCH_ORDINAL
    codes = frame["id"].cast(pl.Enum(ids)).to_physical().to_numpy().astype(np.int64)
    columns = {c.name: c.cast(pl.Float64).to_numpy() for c in frame.drop("date", "id")}
    return Series(ids.to_list(), codes, days, columns)
