"""Read and write each table's imported.csv, the only table files that `tickdex import` changes."""

import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path

import polars as pl

from tickdex.engine.errors import InputError, Origin

_ISO = r"^\d{4}-\d\d-\d\d$"
# Tables are written in this order, so that a concurrent reader never finds a reference to a missing row,
# nor a close without its split.
_TABLES = {
    "instruments": (("id",), ("id", "currency", "exchange", "country", "name", "sector", "aliases")),
    "actions": (("date", "id", "type"), ("date", "id", "type", "amount", "currency", "new", "old")),
    "prices": (("id", "date"), ("date", "id", "close", "open", "high", "low", "volume", "ask")),
    "fx": (("pair", "date"), ("date", "pair", "rate")),
    "rates": (("id", "date"), ("date", "id", "rate")),
    "compositions": (("date", "index", "id"), ("date", "index", "id", "weight")),
}


class ImportedFiles:
    """Every cell is kept as text, so that rows which stay are written back as they were."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._old: dict[str, pl.DataFrame] = {}
        self._new: dict[str, list[pl.DataFrame]] = {name: [] for name in _TABLES}
        self._changed: set[str] = set()

    def path(self, table: str) -> Path:
        return self._folder / table / "imported.csv"

    def add(self, table: str, rows: pl.DataFrame | Sequence[Mapping[str, str | None]]) -> None:
        """A row for a key that is there already fills in, or replaces, that row's cells."""
        if len(rows):
            frame = rows if isinstance(rows, pl.DataFrame) else pl.from_dicts(rows, infer_schema_length=None)
            self._new[table].append(_as_text(frame))
            self._changed.add(table)

    def rows(self, table: str) -> pl.DataFrame:
        """What the file holds, with the changes so far."""
        self._old[table] = pl.concat([self._existing(table), *self._new[table]], how="diagonal")
        self._new[table] = []
        return self._old[table]

    def remove(self, table: str, keys: pl.DataFrame) -> int:
        """Take out the rows that match `keys` in its columns, and say how many there were."""
        before = self.rows(table)
        self._old[table] = before.join(_as_text(keys), keys.columns, "anti")
        self._changed |= {table} if len(before) > len(self._old[table]) else set()
        return len(before) - len(self._old[table])

    def write(self) -> list[Path]:
        """Nothing is replaced until every new file is complete."""
        changed = [table for table in _TABLES if table in self._changed]
        partials = {table: self.path(table).with_name(".imported.partial") for table in changed}
        try:
            for table, partial in partials.items():
                partial.parent.mkdir(parents=True, exist_ok=True)
                with partial.open("wb") as file:
                    _quoted(self._merged(table)).write_csv(file, quote_style="never")
                    file.flush()
                    os.fsync(file.fileno())
            return [partial.replace(self.path(table)) for table, partial in partials.items()]
        finally:
            for partial in partials.values():
                partial.unlink(missing_ok=True)

    def _merged(self, table: str) -> pl.DataFrame:
        keys, order = _TABLES[table]
        rows = self.rows(table)
        if table == "instruments":
            rows = rows.group_by(keys).agg(pl.all().drop_nulls().last())
        columns = [
            name
            for name in dict.fromkeys((*order, *rows.columns))
            if name in rows and (rows[name].count() or rows.is_empty())
        ]
        return rows.select(columns).sort(keys)

    def _existing(self, table: str) -> pl.DataFrame:
        if table not in self._old:
            self._old[table] = self._read(table)
        return self._old[table]

    def _read(self, table: str) -> pl.DataFrame:
        keys, path = _TABLES[table][0], self.path(table)
        if not path.exists():
            return pl.DataFrame(schema=dict.fromkeys(keys, pl.String))
        with suppress(pl.exceptions.PolarsError):
            rows = pl.read_csv(path.read_bytes(), infer_schema=False)
            rows = rows.filter(pl.any_horizontal(pl.all().is_not_null()))
            if set(keys) <= set(rows.columns) and (
                "date" not in keys or rows["date"].str.contains(_ISO).all()
            ):
                return rows
        remedy = "Give it another name, under which it is still read, and import again."
        raise InputError(
            "this file was saved in another form since it was imported", remedy, Origin(str(path))
        )


def _as_text(frame: pl.DataFrame) -> pl.DataFrame:
    # A leading apostrophe stops a spreadsheet from running a vendor's text as a formula. Our reader drops it.
    guarded = pl.col(pl.String).str.replace(r"^([=+@-])", "'${1}")
    whole = pl.col(pl.Float64).cast(pl.String).str.strip_suffix(".0")
    return frame.with_columns(guarded, whole).cast(pl.String)


def _quoted(frame: pl.DataFrame) -> pl.DataFrame:
    """Quote cells, including those with a semicolon, which polars would leave unquoted.

    A spreadsheet that splits at semicolons could otherwise find a formula after one.
    """

    def quoted(text: pl.Expr) -> pl.Expr:
        wrapped = '"' + text.str.replace_all('"', '""', literal=True) + '"'
        return pl.when(text.str.contains(r'^$|[",;\t\r\n]')).then(wrapped).otherwise(text)

    headings = pl.DataFrame({"name": frame.columns}).select(quoted(pl.col("name"))).to_series()
    return frame.select(quoted(pl.nth(at)).alias(heading) for at, heading in enumerate(headings))
