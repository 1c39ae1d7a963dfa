"""Small workspaces for the tests of tables."""

from datetime import date

import pytest

from tests.support.common import write
from tickdex.engine.errors import InputError
from tickdex.feeds.tables import Formats, read_market


def read(folder, settings=None, **tables):
    """The market of these tables, each given as the text of its CSV file."""
    write(folder, {f"{name}.csv": text for name, text in tables.items()})
    return read_market(folder, Formats(**settings or {}))


def refused(folder, settings=None, **tables):
    """The messages of every problem in these tables, less the folder."""
    with pytest.raises(InputError) as caught:
        read(folder, settings, **tables)
    return [str(problem).replace(f"{folder}/", "") for problem in caught.value.problems]


def closes(series, column="close"):
    """{(id, ISO date): value}"""
    return {
        (name, date.fromordinal(day).isoformat()): value
        for name in series.ids
        for day, value in zip(
            series.days[series.rows(name)].tolist(),
            series.columns[column][series.rows(name)].tolist(),
            strict=True,
        )
    }
