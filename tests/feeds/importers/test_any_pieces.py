"""A history imported in any pieces, each adjusted as of its own download date, gives the raw closes."""

import os
from datetime import date, timedelta
from math import prod
from random import Random

import pytest

from tests.feeds.tables.fixtures import closes
from tests.support.common import write
from tickdex.engine.errors import InputError
from tickdex.feeds.importers import Choices, import_files
from tickdex.feeds.tables import Formats, read_market

pytestmark = pytest.mark.slow

DAYS = [day for day in (date(2024, 1, 1) + timedelta(count) for count in range(84)) if day.weekday() < 5]
SEEDS = range(int(os.environ.get("TICKDEX_TEST_SEEDS", "3")))


class Share:
    """Closes, splits and dividends as they were on the day, by its place in `DAYS`."""

    def __init__(self, random):
        places = random.sample(range(1, len(DAYS)), 6)
        self.splits = {
            at: random.choice((2, 3, 10, 1.5, 1.1, 0.5, 0.2)) for at in places[: random.randint(1, 3)]
        }
        self.dividends, self.closes, price = {}, [], random.uniform(200, 900)
        for at in range(len(DAYS)):
            if at in places[3:]:
                self.dividends[at] = round(price * random.uniform(0.003, 0.02), 2)
            price -= self.dividends.get(at, 0)
            price = round(price / self.splits.get(at, 1) * random.gauss(1, 0.012), 2)
            self.closes.append(price)

    def download(self, vendor, first, last, made):
        def since(at, factors):
            return prod(factor for day, factor in factors.items() if at < day <= made)

        paid = {at: 1 - amount / self.closes[at - 1] for at, amount in self.dividends.items()}
        lines = [HEADINGS[vendor]]
        for at in range(first, last + 1):
            ratio, dividend, split = since(at, self.splits), self.dividends.get(at, 0), self.splits.get(at)
            close = self.closes[at] / ratio
            adjusted = close * since(at, paid)
            cells = {
                "raw": (self.closes[at], adjusted, dividend, split or 1),
                "splits": (close, adjusted, dividend / ratio, split or 0),
                "all": (adjusted, dividend / ratio, split or 0),
            }[vendor]
            lines.append(",".join([str(DAYS[at]), *(f"{cell:.6f}" for cell in cells)]))
        return "\n".join(lines)


HEADINGS = {
    "raw": "date,close,adjClose,divCash,splitFactor",
    "splits": "Date,Close,Adj Close,Dividends,Stock Splits",
    "all": "Date,Close,Dividends,Stock Splits",
}


def pieces(random, overlap):
    """They cover every day. Each is downloaded on its last day, or on any later one."""
    cuts = sorted(random.sample(range(1, len(DAYS)), random.randint(1, 5)))
    for first, end in zip([0, *cuts], [*cuts, len(DAYS)], strict=True):
        yield max(first - overlap, 0), end - 1, random.choice((end - 1, random.randrange(end - 1, len(DAYS))))


def add(folder, text, **choices):
    return import_files(
        folder / "data", [write(folder, {"AAA.csv": text}) / "AAA.csv"], Formats(), Choices(**choices)
    )


def assert_raw(folder, share, within=0):
    market = read_market(folder / "data")
    assert list(closes(market.prices).values()) == pytest.approx(share.closes, rel=within, abs=0)
    assert {(DAYS.index(a.date), a.type): float(a.amount or a.ratio) for a in market.actions.all} == {
        **{(at, "split"): size for at, size in share.splits.items()},
        **{(at, "dividend"): size for at, size in share.dividends.items()},
    }


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("vendors", ["splits", "all", "raw splits all"])
def test_in_any_order_with_the_dates_stated(tmp_path, vendors, seed):
    share = Share(random := Random(seed))
    chosen = list(pieces(random, random.choice((0, 3))))
    waiting = [(share.download(random.choice(vendors.split()), *piece), DAYS[piece[2]]) for piece in chosen]
    random.shuffle(waiting)
    for _ in range(len(waiting) ** 2):
        text, made = waiting.pop(0)
        try:
            add(tmp_path, text, downloaded=made)
        except InputError as error:  # an overlap shows an action of a piece that is yet to come
            assert "differ" in error.cause
            waiting.append((text, made))
        if not waiting:
            break
    # A close that is restored before all its dividends are known is rounded twice.
    assert_raw(tmp_path, share, within=5e-6 if "all" in vendors else 0)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("vendor", ["splits", "all"])
def test_top_ups_need_no_option(tmp_path, vendor, seed):
    share = Share(random := Random(seed))
    for first, last, _ in pieces(random, random.choice((0, 1, 5))):
        add(tmp_path, share.download(vendor, first, last, last), today=DAYS[last])
    assert_raw(tmp_path, share)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("together", [False, True])
def test_with_the_dates_unknown_it_is_right_or_asks(tmp_path, together, seed):
    share = Share(random := Random(seed))
    chosen = list(pieces(random, random.choice((0, 3))))
    texts = {f"{at}.csv": share.download("splits", *piece) for at, piece in enumerate(chosen)}
    paths = [write(tmp_path, texts) / name for name in random.sample(list(texts), len(texts))]
    try:
        for batch in [paths] if together else [[path] for path in paths]:
            import_files(tmp_path / "data", batch, Formats(), Choices(id="AAA"))
    except InputError as error:
        assert "--downloaded" in error.remedy or (not together and "differ" in error.cause)
    else:
        assert_raw(tmp_path, share)
