"""Write simulated closes and fixings to a data folder, atomically and in files of their own."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from csv import reader, writer
from io import StringIO
from itertools import compress, repeat
from pathlib import Path

from tickdex.common.atomic_write import replace_file
from tickdex.feeds.simulation.venue_days import VenueDay
from tickdex.feeds.simulation.venues import BONDS, FX

Row = Sequence[object]

COLUMNS = {"prices": ("date", "id", "close", "volume", "ask"), "fx": ("date", "pair", "rate")}
_SPREAD = 0.5  # of a bond, in points


def deliver(data: Path, venue_days: Iterable[VenueDay], period: str = "%Y-%m") -> None:
    """Add to prices/simulated-PERIOD.csv and fx/simulated-PERIOD.csv what the tables do not have."""
    files: dict[tuple[str, str], list[Row]] = defaultdict(list)
    for venue_day in venue_days:
        files["fx" if venue_day.venue.name == FX else "prices", venue_day.day.strftime(period)] += rows_of(
            venue_day
        )
    for (table, label), rows in files.items():
        append(data / table / f"simulated-{label}.csv", COLUMNS[table], rows)


def rows_of(venue_day: VenueDay) -> Iterator[Row]:
    venue, new = venue_day.venue, venue_day.trading & ~venue_day.known
    start = repeat(str(venue_day.day)), compress(venue.ids, new.tolist()), venue_day.close[new].tolist()
    if venue.name == FX:
        return zip(*start, strict=False)
    if venue.name == BONDS:
        return zip(*start, repeat(""), venue.rounded(venue_day.close[new] + _SPREAD).tolist(), strict=False)
    return zip(*start, venue_day.volume[new].astype(int).tolist(), repeat(""), strict=False)


def append(path: Path, columns: Row, rows: Sequence[Row]) -> None:
    """Append rows, except those whose first two cells are in the file already, so that a retry is safe."""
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
        replace_file(path, text.getvalue())
