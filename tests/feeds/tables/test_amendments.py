"""The settings that supply what a file lacks, or leave rows out."""

from decimal import Decimal

from tests.feeds.tables.fixtures import closes, read, refused
from tests.support.common import write
from tickdex.feeds.tables import Formats
from tickdex.feeds.tables.formats import Format
from tickdex.feeds.tables.ticks import read_tick_table

SERIES = "id,Series,date,close\nA,EQ,2024-03-05,10\nA,N2,2024-03-05,99"


def only(file, **keys):
    return {"files": {file: Format(**keys)}}


def test_constants_stand_for_missing_columns(tmp_path):
    text = "Date,Dividends\n2024-03-05,2"
    assert 'constants = { id = "...", type = "..." }' in refused(tmp_path, actions=text)[0]
    form = only("actions.csv", constants={"id": "A", "type": "dividend"}, columns={"Dividends": "amount"})
    (action,) = read(tmp_path, form, actions=text).actions.all
    assert (action.id, action.type, action.amount) == ("A", "dividend", Decimal(2))


def test_where_chooses_rows(tmp_path):
    assert closes(read(tmp_path, {"where": {"series": "EQ"}}, prices=SERIES).prices) == {
        ("A", "2024-03-05"): 10
    }


def test_a_misspelt_where_is_pointed_out(tmp_path, caplog):
    assert "Did you mean 'EQ'?" in refused(tmp_path, {"where": {"Series": "EQQ"}}, prices=SERIES)[0]
    refused(tmp_path, {"where": {"Seris": "EQ"}}, prices=SERIES)
    assert "Is 'Series' meant by 'Seris'?" in caplog.text


def test_a_table_with_no_headings(tmp_path):
    text = "A;05.03.2024;10,5\nA;06.03.2024;11"
    assert "If it has no row of headings" in refused(tmp_path, prices=text)[0]
    market = read(tmp_path, only("prices.csv", headings=("id", "date", "close")), prices=text)
    assert list(closes(market.prices).values()) == [10.5, 11]


def test_ticks_with_no_headings(tmp_path):
    path = write(tmp_path, {"t.csv": "EUR/USD,20240305 00:00:01.500,1.25,1.5"}) / "t.csv"
    formats = Formats(**only("t.csv", headings=("id", "time", "bid", "ask"), timezone="UTC"))
    midnight = 19_787 * 86_400
    assert read_tick_table(path, formats).rows() == [
        ("EUR/USD", midnight * 10**9 + 15 * 10**8, None, 1.25, 1.5, 1)
    ]
