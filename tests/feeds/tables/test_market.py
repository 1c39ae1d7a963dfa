"""What the tables mean, and what is refused."""

import gzip
from datetime import date
from decimal import Decimal

import pytest

from tests.feeds.tables.fixtures import closes, read, refused
from tests.support.common import write

LISTED = "id,currency\nA,EUR\nB,GBp\n"
BONDS = "id,currency,coupon,frequency,day_count,issue_date,maturity\n"
DAY = date(2024, 1, 2)


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("2024-01-03,A,abc", "the close 'abc' is not a number"),
        ("2024-01-03,A,NaN", "the close 'nan' is not a number"),
        ("2024-01-03,A,inf", "the close 'inf' is not a number"),
        ("2024-01-03,A,1e999", "the close 'inf' is not a number"),
        ("2024-01-03,A,0", "the close '0.0' is not positive"),
        ("2024-13-03,A,5", "the date '2024-13-03' is not a date"),
        ('"Feb 30, 2024",A,5', "the date 'Feb 30, 2024' is not a date"),
        (",A,5", "the date is empty"),
        ("2024-01-03,,5", "the id is empty"),
        ("2024-01-03,A,5,25", "the row has more cells than there are headings"),
        ('2024-01-03,"A,5\n2024-01-04,A,6', "a quote is opened and not closed"),
        ("2024-01-02,A,5.5", "the close of A on 2024-01-02 is 5.5 here and 5.0 at prices.csv:2"),
    ],
)
def test_a_bad_last_row_is_refused_with_its_line(tmp_path, row, cause):
    (message,) = refused(tmp_path, prices=f"date,id,close\n2024-01-02,A,5\n\n{row}\n")
    assert message.startswith(f"prices.csv:4: {cause}")


def test_lines_count_titles_and_cells_of_several_lines(tmp_path):
    (message,) = refused(tmp_path, instruments='sep=,\nTitle\nid,currency,name\nA,EUR,"one\ntwo"\nB,EURO,x')
    assert message.startswith("instruments.csv:6: the currency 'EURO'")


def test_every_problem_is_reported_up_to_a_cap_for_each_file(tmp_path):
    prices = "date,id,close\n" + "2024-01-02,A,x\n" * 25
    messages = refused(tmp_path, prices=prices, fx="date,pair,rate\n2024-01-02,EUREUR,1", actions="")
    assert len(messages) == 20 + 1 + 2
    assert messages[20].startswith("prices.csv: 5 more problems")
    assert "not a currency pair" in messages[21] and "actions.csv:1: the file is empty" in messages[22]


@pytest.mark.parametrize(
    "damage", [gzip.compress(b"date,id,close\n" * 999)[:-9], b"PK\x03\x04x", b"PAR1x", b"\xd0\xcf\x11\xe0x"]
)
def test_damaged_files_are_refused(tmp_path, damage):
    (tmp_path / "prices.csv").write_bytes(damage)
    assert refused(tmp_path)[0].startswith("prices.csv: cannot be")


@pytest.mark.parametrize(
    ("tables", "warning"),
    [
        ({"prices": "date,id,close\n2024-01-02,A,5\n2024-01-03,A,"}, "prices.csv:3: the close is empty"),
        ({"prices": "date,id,close\n2024-01-02,A,5\nSource: us"}, "prices.csv:3: skipped as a note"),
        ({"prices": "2024-01-01,A,4\ndate,id,close\n2024-01-02,A,5"}, "prices.csv:1: this row is above"),
        ({"prices": "date,id,close\n2024-01-02,a,5"}, "Did you mean 'A'?"),
        ({"prices": "date,id,close\n2024-01-02,B,£5"}, "marked £, but counts as GBp"),
        ({"actions": "date,id,type,amount\n2024-01-02,A,dividend,$1"}, "marked $, but counts as EUR"),
        ({"actions": "date,id,type,treatmnt\n2024-01-02,A,merger,cash"}, "Did you mean 'treatment'?"),
        ({"actions": "date,id,type\n2024-01-02,Z,halt"}, "'Z' is not among the instruments"),
        ({"price": "date,id,close"}, "Did you mean 'prices'?"),
    ],
)
def test_nothing_is_passed_over_silently(tmp_path, caplog, tables, warning):
    read(tmp_path, instruments=LISTED, **tables)
    assert warning in caplog.text


def test_rows_for_one_day_fill_each_other_across_files(tmp_path):
    write(tmp_path, {"prices/more.csv": "date,id,close,volume\n2024-01-02,A,5.0,9\n2024-01-01,A,4,8"})
    prices = read(tmp_path, prices="date,id,close\n2024-01-02,A,5").prices
    assert closes(prices, "volume") == {("A", "2024-01-01"): 8, ("A", "2024-01-02"): 9}
    (message,) = refused(tmp_path, prices="date,id,close\n2024-01-02,A,6")
    assert "prices.csv:2" in message and "prices/more.csv:2" in message


def test_attributes_take_their_type_by_column(tmp_path):
    instruments = """
        ID;CCY;Market Cap;Yield (%);Universe;Listed;Company;Code;Country;ESG;Mixed
        TOTAL;eur;1,5 Mrd.;2,1;WAHR;31.01.2020;7;0005;NA;n/a;1
        B;GBp;;3;no;;8;12;de;4,5%;x
    """
    market = read(tmp_path, instruments=instruments)
    assert market.instruments["TOTAL"].attributes == {
        "id": "TOTAL",
        "currency": "EUR",
        "market_cap": 1.5e9,
        "yield": 0.021,
        "universe": True,
        "listed": date(2020, 1, 31),
        "company": "7",
        "code": "0005",
        "country": "NA",
        "mixed": "1",
    }
    other = market.instruments["B"]
    assert (other.currency, other.country, other.attributes["esg"], other.origin.line) == (
        "GBp",
        "DE",
        0.045,
        3,
    )


def test_instruments_answer_to_their_aliases(tmp_path, caplog):
    market = read(
        tmp_path,
        instruments="id,currency,aliases,isin,ric\nA,EUR,A GY Equity|A1,X1,A.DE\nB,USD,B1 B2,X1,",
        prices="date,id,close\n2024-01-02,A.DE,5\n2024-01-02,UNLISTED,6",
    )
    assert [one.aliases for one in market.instruments.values()] == [
        ("A GY Equity", "A1", "A.DE"),
        ("B1", "B2"),
    ]
    assert market.prices.ids == ("A", "UNLISTED")
    assert "X1 belongs to both A and B" in caplog.text


def test_bonds(tmp_path):
    rows = "X,EUR,5.125%,Semi-annual,act/act,15/01/2020,01/02/2030\nZ,EUR,,0,ACT/360,01/02/2020,"
    market = read(tmp_path, bonds=BONDS + rows)
    bond, zero = market.bonds.values()
    assert (bond.coupon, bond.frequency, bond.maturity) == (Decimal("5.125"), 2, date(2030, 2, 1))
    assert (zero.coupon, zero.maturity) == (0, None)
    assert market.instruments["X"].attributes["coupon"] == 5.125


def test_a_composition_may_be_scattered_over_rows_and_files(tmp_path):
    rows = "date,index,id,shares\n2024-01-02,I,B,1\n2024-01-02,J,A,2\n2024-01-02,J,B,3\n02.01.2024,I,A,4\n"
    market = read(tmp_path / "one", instruments=LISTED, compositions=rows)
    held = {index: list(days[DAY].members.items()) for index, days in market.compositions.items()}
    assert held == {"I": [("B", 1), ("A", 4)], "J": [("A", 2), ("B", 3)]}
    files = {"compositions/a": rows, "compositions/b": "date,index,id,shares\n2024-01-02,J,B,5\n"}
    (message,) = refused(tmp_path / "two", instruments=LISTED, **files)
    assert message.startswith(
        "compositions/b.csv:2: the share count of B is 5 here and 3 at compositions/a.csv:4"
    )


def test_decimals_never_pass_through_floats(tmp_path):
    third = "0.33333333333333333333"
    market = read(
        tmp_path,
        instruments=LISTED,
        compositions="date,index,id,weight\n2024-01-02,I,A,12.3%\n2024-01-02,I,B,87.7%",
        actions=f"Ex-Date,id,Action,amount,other\n2024-01-02,A,Special Dividend,{third},\n"
        "2024-01-03,A,exchange,80%,B",
    )
    assert market.compositions["I"][DAY].members == {"A": Decimal("0.123"), "B": Decimal("0.877")}
    assert [(a.type, a.amount) for a in market.actions.all] == [
        ("special_dividend", Decimal(third)),
        ("exchange", Decimal("0.8")),
    ]


def test_a_repeated_dividend_counts_once_and_says_so(tmp_path, caplog):
    rows = "2024-01-02,A,dividend,1\n2024-01-02,A,dividend,1.0\n2024-01-02,A,dividend,2"
    market = read(tmp_path, instruments=LISTED, actions=f"date,id,type,amount\n{rows}")
    assert [action.amount for action in market.actions.all] == [1, 2]
    assert "actions.csv:3: this dividend of A is doubled" in caplog.text


def test_fundamentals_and_calendars(tmp_path):
    market = read(
        tmp_path,
        instruments=LISTED,
        fundamentals="date,id,market_cap,sp\n2024-02-01,A,,BB\n2024-01-02,A,5,B",
        calendars="calendar,date,status\nMINE,2024-01-02,\nMINE,2024-01-06,Half",
    )
    assert market.fundamentals.latest("market_cap", "A", date(2024, 3, 1)) == (DAY, 5)
    assert market.fundamentals.latest("sp", "A", date(2024, 3, 1)) == (date(2024, 2, 1), "BB")
    assert [market.calendars["MINE"].kind(date(2024, 1, day)) for day in (2, 3, 6)] == [
        "closed",
        "open",
        "half",
    ]


MEMBERS = "date,index,id,weight,shares\n2024-01-02,I,A,0.5,\n"
EVENTS = "date,id,type,amount,price\n2024-01-02,A,delisting,,5\n"


@pytest.mark.parametrize(
    ("table", "text", "start"),
    [
        ("instruments", LISTED + "C,gbp", "4: the currency 'gbp' is not a currency code"),
        ("instruments", LISTED + "C", "4: the currency is empty"),
        ("instruments", LISTED + "A,USD", "4: the currency of A is USD here and EUR at instruments.csv:2"),
        ("instruments", "id,currency,alias\nA,EUR,X\nB,EUR,X", "3: the alias 'X' of B also names A"),
        ("instruments", "id,currency,alias\nA,EUR,B\nB,EUR,", "2: the alias 'B' of A also names B"),
        ("instruments", "id,currency,Currency\nA,EUR,USD", "1: two columns are headed 'Currency'"),
        ("prices", "Date,Open,Close\n2024-01-02,1,2", "1: the prices table has no column 'id'"),
        ("prices", "date,A\nsoon,1\n2024-01-02,2", "2: the date 'soon' is not a date"),
        ("prices", "date,id,close\n2024-01-02,A,", "1: the close is empty in every row"),
        ("fx", "date,pair,rate\n2024-01-02,GBpUSD,1", "2: the pair 'GBpUSD' is not a currency pair"),
        ("compositions", MEMBERS + "2024-01-02,I,Z,0.5,", "3: unknown instrument 'Z'"),
        ("compositions", MEMBERS + "2024-01-02,I,B,,5", "3: this row gives shares"),
        ("compositions", MEMBERS + "2024-01-02,I,B,0.5,5", "3: the row gives both weight and shares"),
        ("compositions", MEMBERS + "2024-01-02,I,B,,", "3: the row gives no size"),
        ("compositions", MEMBERS + "2024-01-02,I,B,-1,", "3: the weight of B is negative"),
        ("compositions", MEMBERS + "2024-01-02,I,A,0.4,", "3: the weight of A is 0.4 here and 0.5"),
        ("compositions", MEMBERS + "2024-01-02,I,B,0.4,", "2: the weights of I on 2024-01-02 sum to 0.9"),
        (
            "actions",
            EVENTS + "2024-01-02,A,delisting,,6",
            "3: the delisting of A on 2024-01-02 has other terms",
        ),
        ("actions", EVENTS + "2024-01-02,A,divdend,1,", "3: unknown action type 'divdend'. Did you mean"),
        ("actions", EVENTS + "2024-01-02,A,dividend,5%,", "3: the amount '5%' is a percentage"),
        ("bonds", BONDS + "X,EUR,5,5,ACT/ACT,2020-01-01,", "2: the frequency '5' is not known"),
        ("bonds", BONDS + "X,EUR,5,1,ACT/ACT,01.01.20,01.01.71", "2: X matures on 1971-01-01"),
        (
            "fundamentals",
            "date,id,adv\n2024-01-02,A,1\n2024-01-02,A,2",
            "3: the adv of A on 2024-01-02 is 2.0",
        ),
        ("fundamentals", "date,id,adv\n2024-01-02,A,#DIV/0!", "2: the adv '#DIV/0!' is not a number"),
        ("calendars", "calendar,date,status\nX,2024-01-02,shut", "2: the status 'shut' is not known"),
    ],
)
def test_refusals(tmp_path, table, text, start):
    (message,) = refused(tmp_path, **{"instruments": LISTED, table: text})
    assert message.startswith(f"{table}.csv:{start}")
