"""The shipped bond pool. It is selected on 27 August 2024, for the 30th."""

import pytest

from tests.engine.selection.fixtures import action, chosen, day, market, propose, quotes, rulebook
from tickdex.engine.errors import InputError

RULES = rulebook(extends="SOLEUHYCPR")
USUAL = {
    "currency": "EUR",
    "coupon": 6,
    "issue_date": day("2022-03-01"),
    "maturity": day("2030-03-01"),
    "amount": 4e8,
    "type": "fixed",
    "issuer_type": "corporate",
    "sp": "B+",
    "moodys": "B1",
}


def pool(bonds, members=(), unpriced=(), older=(), **tables):
    cells = {name: USUAL | changes for name, changes in (bonds | {"Z": {}}).items()}
    prices = [row for name in cells if name not in unpriced for row in quotes(name, "2024-08-19", [99])]
    return propose(
        RULES,
        market(cells, [*prices, *older, *quotes("Z", "2024-08-27", [99])], **tables),
        "2024-08-30",
        members,
    )


def amounts(proposal):
    return {name: amount / 10**6 for name, amount in proposal.composition.members.items() if name != "Z"}


def floater(call, switch):
    return {"type": "fixed_to_float", "next_call": call and day(call), "float_date": switch and day(switch)}


@pytest.mark.parametrize(
    ("cells", "step"),
    [
        ({"currency": "GBP"}, "in euros"),
        ({"issuer_type": "agency"}, "corporate issuer"),
        ({"amount": 150_000_000}, None),
        ({"amount": 149_999_999}, "minimum amount"),
        ({"issue_date": day("2024-08-26")}, None),
        ({"issue_date": day("2024-08-27")}, "already issued"),
        *(({"type": kind}, None) for kind in ("zero", "pik", "step_up")),
        ({"type": "convertible"}, "eligible type"),
        (floater("2025-08-30", "2025-08-30"), None),
        (floater("2024-12-01", "2025-08-30"), None),
        (floater("2025-08-31", "2025-08-30"), "callable while fixed"),
        (floater(None, "2025-08-30"), "callable while fixed"),
        (floater("2025-08-30", None), "callable while fixed"),
        (floater("2025-08-29", "2025-08-29"), "fixed for another year"),
        ({"placement": "Private"}, "publicly placed"),
        ({"maturity": day("2026-02-28")}, None),
        ({"maturity": day("2026-02-27")}, "to enter"),
        ({"maturity": None, "next_call": day("2025-08-30")}, None),
        ({"maturity": None, "next_call": day("2025-08-29")}, "time to call"),
        ({"maturity": None}, "time to call"),
        ({"sp": "BB+", "moodys": "Ba1"}, None),
        ({"sp": "C", "moodys": None}, None),
        ({"sp": "NR", "moodys": "Ca"}, None),
        ({"sp": "BBB-"}, "below investment grade"),
        ({"moodys": "Baa3"}, "below investment grade"),
        ({"sp": None, "moodys": None}, "below investment grade"),
        *((rating, "rated in default") for rating in ({"sp": "D"}, {"sp": "SD"}, {"moodys": "C"})),
    ],
)
def test_each_rule_of_the_bond_pool(cells, step):
    removed = pool({"A": cells}).removed
    assert step in removed["A"].step if step else "A" not in removed


def test_a_member_stays_down_to_12_months():
    proposal = pool({"A": {"maturity": day("2025-08-30")}, "B": {"maturity": day("2025-08-29")}}, {"A", "B"})
    assert (proposal.adds, proposal.drops) == (("Z",), ("B",))


def test_a_bond_needs_a_bid_of_the_last_ten_days():
    bonds, older = {"A": {}, "B": {}, "C": {}}, quotes("C", "2024-08-16", [99])
    assert chosen(pool(bonds, unpriced="BC", older=older)) == ["A", "Z"]


def test_perpetuals_are_alike_by_their_calls():
    calls = {"A": "2027-01-01", "B": "2027-01-01", "C": "2028-01-01"}
    bonds = {
        name: {"issuer": "Acme", "maturity": None, "next_call": day(when)} for name, when in calls.items()
    }
    assert chosen(pool(bonds)) == ["A", "C", "Z"]


def test_a_tap_and_a_rating_of_default_count_up_to_the_rebalance():
    dated = [
        ("2024-08-30", "A", "amount", 6e8),
        ("2024-08-29", "B", "sp", "D"),
        ("2024-09-02", "A", "amount", 9e8),
    ]
    assert amounts(pool({"A": {}, "B": {}}, fundamentals=dated)) == {"A": 600}


@pytest.mark.parametrize(
    ("event", "stays"),
    [
        (action("2024-08-30", "A", "call", price=100), False),
        (action("2024-09-02", "A", "call", price=100), True),
        (action("2024-08-29", "A", "default"), False),
        (action("2024-08-27", "A", "flat"), False),
        (action("2024-08-28", "A", "flat"), False),
        (action("2024-08-29", "A", "exchange", amount=0.76, other="Z"), False),
        (action("2024-08-29", "A", "exchange", amount=0.75, other="Z"), True),
    ],
)
def test_events_up_to_the_rebalance_day(event, stays):
    assert ("A" in chosen(pool({"A": {}}, actions=[event]))) == stays


def test_ratings_and_amounts_are_those_of_the_selection_day():
    dated = [
        ("2024-08-27", "A", "sp", "BBB"),
        ("2024-08-28", "B", "sp", "BBB"),
        ("2024-08-27", "B", "amount", 2e8),
    ]
    assert amounts(pool({"A": {}, "B": {}}, fundamentals=dated)) == {"B": 200}


@pytest.mark.parametrize(
    ("placements", "kept"),
    [
        (["144a", "regs", "emtn"], "C"),
        (["144a", "regs", "regs"], "B"),
        (["regs", "emtn", "domestic"], "B"),
        ([None, "144a", "private"], "B"),
    ],
)
def test_one_of_alike_bonds(placements, kept):
    bonds = {
        name: {"issuer": "Acme", "placement": each} for name, each in zip("ABC", placements, strict=True)
    }
    assert chosen(pool(bonds | {"D": {"issuer": "Acme", "coupon": 7}})) == [kept, "D", "Z"]


def tranche(when, parent="P", amount=2e8):
    return {"issuer": "Acme", "parent": parent, "fungible_date": day(when), "amount": amount}


@pytest.mark.parametrize(
    ("when", "expected"), [("2024-08-30", {"P": 600}), ("2024-08-31", {"P": 400, "T": 200})]
)
def test_a_tranche_stands_beside_its_parent_until_it_is_fungible(when, expected):
    assert amounts(pool({"P": {"issuer": "Acme"}, "T": tranche(when)})) == expected


def test_small_or_unpriced_tranches_lift_their_parent_over_the_minimum():
    bonds = {
        "P": {"amount": 1e8},
        "T": tranche("2024-05-01", amount=3e7),
        "U": tranche("2024-08-01", "T", 2e7),
    }
    proposal = pool(bonds, members={"T"}, unpriced="U")
    assert (amounts(proposal), proposal.drops) == ({"P": 150}, ("T",))


def test_a_tranche_leaves_even_if_its_parent_does_not_qualify():
    assert amounts(pool({"P": {"sp": "A"}, "T": tranche("2024-08-01")})) == {}


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ({"sp": "BB*"}, r"A has the unknown sp rating 'BB\*'"),
        ({"moodys": "BB"}, "A has the unknown moodys rating 'BB'"),
        (tranche("2024-08-01", "NOBODY"), "the parent of A, NOBODY, is unknown"),
        (tranche("2024-08-01", "A"), "leads back to it"),
    ],
)
def test_bad_bond_data_is_refused(cells, message):
    with pytest.raises(InputError, match=message):
        pool({"A": cells})
