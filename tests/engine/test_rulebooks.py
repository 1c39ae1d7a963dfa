from datetime import date
from decimal import Decimal

import pytest

from tests.support.common import write
from tickdex.feeds.rulebooks import read_rulebooks, resolve, shipped
from tickdex.store.models import rulebook_of

SOUND = """\
id = "X"
currency = "EUR"
formula = "divisor"
start_date = 2024-06-03
start_level = 100
"""


def read(tmp_path, **files):
    return read_rulebooks(write(tmp_path, {f"{name}.toml": text for name, text in files.items()}))


@pytest.mark.parametrize(
    ("text", "line", "words"),
    [
        (SOUND + "calender = 'XNYS'", 6, "unknown key 'calender'. Did you mean 'calendar'?"),
        (
            SOUND + "[rounding]\nlevel = 2\nlevle = 2",
            8,
            "unknown key 'rounding.levle'. Did you mean 'level'?",
        ),
        (SOUND + "[rounding]\nlevel = 'two'", 7, "rounding.level has a wrong value. Write a whole number"),
        (SOUND + "[rounding]\nlevel = -1", 7, "Write a whole number >= 0"),
        (SOUND.replace('"divisor"', '"divsor"'), 3, "Did you mean 'divisor'?"),
        (SOUND.replace("start_level = 100", ""), 1, "the key 'start_level' is missing"),
        (SOUND.replace("100", "0"), 5, "Give a level above 0"),
        (SOUND.replace('"X"', '"a/b"'), 1, "cannot be part of a topic"),
        (SOUND.replace('"EUR"', "EUR"), 2, "this is not TOML"),
        (SOUND + "start_level = 5\n", 6, "the key of this line is given twice"),
        (SOUND + "[fee]\nrate = 0.01\n[fee]\n", 8, "the table of this line is given twice"),
        (SOUND.replace('"EUR"', '"EUR'), 2, "a quote is opened and not closed"),
        (SOUND + "[fee]\nrate = 0,005", 7, "Write a number like 0.005"),
        (SOUND + "[fee]\nrate = 1.2", 7, "0.01 is 1%"),
        (SOUND + "[withholding]\nDE = 26.375", 7, "withholding.DE is 26.375"),
        (
            SOUND + "[hours]\ntimezone = 'Berlin'\nopen = '9:00'\nclose = '18:00'",
            7,
            "unknown time zone 'Berlin'",
        ),
        (
            SOUND + "[hours]\ntimezone = 'UTC'\nopen = '09:00'\nclose = '18:00'\nearly_close = '19:00'",
            10,
            "not within the hours",
        ),
        (
            SOUND + "[hours]\ntimezone = 'UTC'\nopen = '9:00'\nclose = '18:00'\nevery = '0s'",
            10,
            "cannot be '0s'",
        ),
        (SOUND.replace("divisor", "decrement"), 3, "needs [decrement]"),
        (SOUND.replace("divisor", "units") + "price_weighted = true", 6, "no use for price_weighted"),
        (SOUND + "extends = 'HAPPYNX'", 6, "Did you mean 'HAPPYNY'?"),
    ],
)
def test_a_wrong_rulebook_is_refused_with_line_cause_and_remedy(tmp_path, text, line, words):
    (problem,) = read(tmp_path, x=text).problems
    assert str(problem).startswith(f"{tmp_path / 'x.toml'}:{line}: ")
    assert words in str(problem)


def test_tables_merge_key_by_key_and_another_index_keeps_no_identifiers(tmp_path):
    mine = 'id = "MINE"\nextends = "HAPPYNY"\n[rounding]\nlevel = 4'
    own = 'id = "HAPPYNY"\nextends = "HAPPYNY"\nstart_date = 2024-06-03'
    rulebook_set = read(tmp_path, mine=mine, own=own, free='id = "FREE"\nextends = "MINE"\nfee = false')
    mine, own, free = (rulebook_set.rulebooks[name] for name in ("MINE", "HAPPYNY", "FREE"))
    assert (mine.rounding.level, mine.rounding.divisor, mine.fee.rate) == (4, 6, Decimal("0.01"))
    assert mine.start_date == date(2024, 6, 3)
    assert (own.identifiers.isin, mine.identifiers.isin) == ("DE000SLA48J4", None)
    assert (free.rounding.level, free.fee) == (4, None)


def test_a_rate_replaces_inherited_points(tmp_path):
    terms = (
        read(tmp_path, x='id = "X"\nextends = "SOEBCAR"\n[decrement]\nrate = 0.05').rulebooks["X"].decrement
    )
    assert (terms.points, terms.rate, terms.basis) == (None, Decimal("0.05"), 360)


def test_circles_and_doubled_ids_are_refused(tmp_path):
    rulebook_set = read(tmp_path, a='id = "A"\nextends = "B"', b='id = "B"\nextends = "A"', x=SOUND, y=SOUND)
    assert [problem.cause for problem in rulebook_set.problems] == [
        f"the id 'X' is also that of {tmp_path / 'x.toml'}",
        "extending 'A' leads in a circle",
        "extending 'B' leads in a circle",
    ]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_what_windows_editors_save_is_read(tmp_path, encoding):
    (tmp_path / "x.toml").write_bytes(f'{SOUND}name = "Süd"'.replace("\n", "\r\n").encode(encoding))
    assert read_rulebooks(tmp_path).rulebooks["X"].name == "Süd"


def test_the_recorded_form_of_a_rulebook_reads_back_whole():
    rulebooks = resolve(shipped().values()).rulebooks
    assert len(rulebooks) == 7
    for rulebook in rulebooks.values():
        assert rulebook_of(rulebook.text).text == rulebook.text
