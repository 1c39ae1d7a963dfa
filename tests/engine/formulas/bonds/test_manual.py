"""What docs/bonds.md shows and promises."""

import re
from datetime import date

import pytest

from tests.support.common import ROOT, tickdex, write
from tickdex.feeds.rulebooks import resolve, shipped

MANUAL = (ROOT / "docs" / "bonds.md").read_text(encoding="utf-8")


def test_the_documented_example_with_its_payment_in_kind(tmp_path):
    files = dict(re.findall(r"```\w+\n# (\S+)\n(.*?)```", MANUAL, re.DOTALL))
    printed = tickdex("history", write(tmp_path, files)).stdout
    base = 2 * (98 + 6 * 178 / 360) + 95 + 0.10
    values = [base, 2 * (98.5 + 6 * 179 / 360) + 95 + 0.11, 2 * (98.25 + 3) + 95.5 + 0.12]
    assert re.findall(r"[\d.]+$", printed, re.MULTILINE) == [f"{1000 * value / base:.4f}" for value in values]
    assert printed in MANUAL


@pytest.mark.parametrize(
    ("name", "return_type", "isin"),
    [("SOLEUHYC", "gross", "DE000SLA2W47"), ("SOLEUHYCPR", "price", "DE000SLA2W54")],
)
def test_the_shipped_rulebooks_state_the_guidelines_particulars(name, return_type, isin):
    rules = resolve(shipped().values()).rulebooks[name]
    assert (rules.formula, rules.return_type, rules.identifiers.isin) == ("bond", return_type, isin)
    assert (rules.start_date, rules.start_level, rules.rounding.level) == (date(2006, 12, 29), 1000, 4)
    assert (rules.currency, rules.calendar, rules.is_intraday) == ("EUR", "european-banking", False)
