"""Records to damage, and the means to do it."""

import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

from tests.support.common import tickdex, write

SAMPLES = Path(__file__).parents[1] / "compatibility/workspaces"
MEMBERS = [f"M{number:03}" for number in range(100)]
DAYS = (3, 4, 5, 6, 7, 10, 11, 12, 13, 14)  # of June 2024
WIDE = """\
id = "WIDE"
currency = "EUR"
formula = "divisor"
start_date = 2024-06-03
start_level = 100
calendar = "weekdays"
[rounding]
level = 2
"""


def wide(folder):
    """A hundred shares that all cost 97 + the day of the month, which is therefore the level. Closed."""
    path = write(
        folder / "ws",
        {
            "indices/wide.toml": WIDE,
            "data/instruments.csv": "id,currency\n" + "".join(f"{name},EUR\n" for name in MEMBERS),
            "data/compositions.csv": "date,index,id,shares\n"
            + "".join(f"2024-06-03,WIDE,{name},{1000 + 37 * n}\n" for n, name in enumerate(MEMBERS)),
            "data/prices.csv": "date,id,close\n"
            + "".join(f"2024-06-{day:02},{name},{97 + day}\n" for day in DAYS for name in MEMBERS),
        },
    )
    tickdex("close", path, "--date", "2024-06-14")
    return path


def sample(folder, name="format-1"):
    path = shutil.copytree(SAMPLES / name, folder / "ws")
    (path / "saved").rename(path / "state")
    return path


def file_of(path):
    return path / "state/record.sqlite"


def query(path, statement):
    with closing(sqlite3.connect(file_of(path))) as database:
        return database.execute(statement).fetchall()


def tamper(path, script):
    """Change rows as a failing disk might: past the triggers, which stay."""
    triggers = query(path, "SELECT name, sql FROM sqlite_master WHERE type = 'trigger'")
    steps = [*(f"DROP TRIGGER {name}" for name, _ in triggers), script, *(sql for _, sql in triggers)]
    with closing(sqlite3.connect(file_of(path))) as database:
        database.executescript(";".join(steps))


def change_bytes(path, old, new):
    data = file_of(path).read_bytes()
    assert old in data
    file_of(path).write_bytes(data.replace(old, new))


def everything(record):
    """All that the record gives out."""
    found = [record.decisions(), record.outbox(99), record.next_openings(), record.revised_since(0)]
    for index in record.indices():
        found += [record.closes(index), record.last_entry(index), record.revisions(index)]
        found += [record.entry(index, each.day, each.revision) for each in record.revisions(index)]
        found.append(repr(record.opening(index)))
    return [*found, *record.last_entries(record.indices())]
