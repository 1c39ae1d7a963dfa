"""Closes and fixings, put into a data folder as a vendor would: in files of their own, never half written."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from csv import reader, writer
from io import StringIO
from pathlib import Path

from tickdex.feeds.simulation.sessions import Session
from tickdex.feeds.simulation.venues import BONDS, FX

Row = Sequence[object]

COLUMNS = {"prices": ("date", "id", "close", "volume", "ask"), "fx": ("date", "pair", "rate")}
_SPREAD = 0.5  # of a bond, in points


def deliver(data: Path, sessions: Iterable[Session], period: str = "%Y-%m") -> None:
    """Add to prices/simulated-PERIOD.csv and fx/simulated-PERIOD.csv what the tables do not have."""
    files: dict[tuple[str, str], list[Row]] = defaultdict(list)
    for session in sessions:
        files["fx" if session.venue.name == FX else "prices", session.day.strftime(period)] += rows_of(
            session
        )
    for (table, label), rows in files.items():
        append(data / table / f"simulated-{label}.csv", COLUMNS[table], rows)


def rows_of(session: Session) -> Iterator[Row]:
    venue, day = session.venue, str(session.day)
    lacking = set(venue.series.lacking(venue.ids, session.day))
    columns = (column.tolist() for column in (session.trading, session.close, session.volume))
    for name, trading, close, volume in zip(venue.ids, *columns, strict=True):
        if not trading or name not in lacking:
            continue
        if venue.name == FX:
            yield day, name, close
        elif venue.name == BONDS:
            yield day, name, close, "", round(close + _SPREAD, 4)
        else:
            yield day, name, close, int(volume), ""


def append(path: Path, columns: Row, rows: Sequence[Row]) -> None:
    """A row whose first two cells are in the file already is left out, so a repeat does no harm."""
    text = StringIO()
    out = writer(text, lineterminator="\n")
    if path.exists():
        old = path.read_text(encoding="utf-8").splitlines()
        known = {tuple(row[:2]) for row in reader(old)}
        rows = [row for row in rows if (str(row[0]), str(row[1])) not in known]
        text.write("\n".join([*old, ""]))
    else:
        out.writerow(columns)
    if rows:
        out.writerows(rows)
        path.parent.mkdir(parents=True, exist_ok=True)
        hidden = path.with_name(f".{path.name}.partial")
        hidden.write_text(text.getvalue(), encoding="utf-8", newline="")
        hidden.replace(path)
