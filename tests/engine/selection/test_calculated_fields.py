"""Calculated fields, buffers and replacement."""

from statistics import mean, pstdev

import pytest

from tests.engine.selection.fixtures import action, chosen, market, propose, quotes, rulebook
from tickdex.engine.errors import InputError
from tickdex.engine.history import closes

CELLS = {
    "A": {"count": 10, "x": 1},
    "B": {"count": 30, "x": 2},
    "C": {"count": 20, "x": 6, "currency": "GBp"},
}
Z = [(x - mean([1, 2, 6])) / pstdev([1, 2, 6]) for x in (1, 2, 6)]


def tables():
    # From 1 November to 1 December, A rises from 20 to 30, B halves by a split alone, and C doubles.
    prices = [
        row
        for name, first, second in (("A", 20, 30), ("B", 20, 10), ("C", 200, 400))
        for row in (
            *quotes(name, "2023-11-01", [first]),
            *quotes(name, "2023-12-01", [second]),
            *quotes(name, "2024-01-02", [second * 2]),
        )
    ]
    split = action("2023-11-15", "B", "split", new=2, old=1)
    return market(CELLS, prices, [split], fx=[("2023-11-01", "GBPUSD", 1.25)])


@pytest.mark.parametrize(
    ("fields", "sizes"),
    [
        ('p = { kind = "close" }\nf = { kind = "product", of = ["p", "count"] }', [600, 600, 8 * 1.25 * 20]),
        ('f = { kind = "ratio", of = "count", to = "x" }', [10, 15, 20 / 6]),
        ('f = { kind = "rank", of = "count" }', [3, 1, 2]),
        ('f = { kind = "rank", of = "count", first = "lowest" }', [1, 3, 2]),
        (
            'r = { kind = "return", months = 2, skip_months = 1 }\n'
            'f = { kind = "sum", of = { r = 2, x = 1 } }',
            [2, 2, 8],
        ),
        (
            'z = { kind = "z_score", of = "x", limit = 1 }\n'
            'f = { kind = "sum", of = { z = 1, count = 0.1 } }',
            [Z[0] + 1, Z[1] + 3, 1 + 2],
        ),
    ],
)
@pytest.mark.parametrize("inverse", [False, True])
def test_weights_by_a_calculated_field(fields, sizes, inverse):
    rules = rulebook(
        f'[selection.indicators]\n{fields}\n[weighting]\nby = "f"\ninverse = {str(inverse).lower()}'
    )
    sizes = [1 / size for size in sizes] if inverse else sizes
    found = [float(weight) for weight in propose(rules, tables()).weights.values()]
    assert found == pytest.approx([size / sum(sizes) for size in sizes], rel=1e-14)


def test_a_field_cannot_depend_on_itself():
    with pytest.raises(InputError, match="a is calculated from itself"):
        rulebook(
            '[selection.indicators]\na = { kind = "rank", of = "b" }\nb = { kind = "product", of = ["a"] }'
        )


def ranked(text="", keys="", actions=(), last="2024-01-02", days=1):
    rules = rulebook(
        f'{text}\n[[selection.steps]]\nstep = "top"\ncount = 3\n{keys}\nby = [{{ highest = "size" }}]'
    )
    cells = {name: {"size": 10 - number} for number, name in enumerate("ABCDEF")}
    return rules, market(cells, [row for name in cells for row in quotes(name, last, [50] * days)], actions)


@pytest.mark.parametrize(("members", "kept"), [("", "ABC"), ("DEF", "ADE"), ("CEF", "ACE"), ("F", "ABC")])
def test_a_buffer(members, kept):
    proposal = propose(*ranked(keys="enter = 1\nstay = 5"), members=set(members))
    assert chosen(proposal) == list(kept)
    assert sorted(proposal.composition.notes) == sorted(set(kept) - set("ABC"))


def test_a_leaver_is_replaced_by_the_best_that_is_left():
    events = [action("2024-01-03", "D", "delisting"), action("2024-01-04", "B", "merger", amount=60)]
    rules, tables = ranked('[actions]\nremoval = "replace"', actions=events, last="2024-01-04", days=3)
    *_, last = closes({"X": rules}, tables)
    assert (last.close.position.ids, float(last.close.level)) == (
        ("A", "C", "E"),
        round(100 + 100 / 3 * 0.2, 2),
    )


def test_a_replacement_has_its_split_of_the_day_it_enters():
    events = [action("2024-01-04", "B", "delisting"), action("2024-01-04", "D", "split", new=2, old=1)]
    rules, tables = ranked('[actions]\nremoval = "replace"', actions=events, last="2024-01-04", days=3)
    *_, last = closes({"X": rules}, tables)
    # D's close stays at 50, so each of its two new shares has doubled.
    assert float(last.close.level) == round(100 + 100 / 3, 2)
