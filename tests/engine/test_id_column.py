"""Ids as numbers give what the names themselves would."""

import json
import sys
from concurrent.futures import ThreadPoolExecutor

import msgspec
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tickdex.engine.id_column import IdColumn, IdLookup, id_numbers, places_among
from tickdex.engine.ticks import Symbols

names = st.lists(st.text(max_size=4), max_size=8)


@given(names)
def test_a_column_is_its_names_also_after_being_stored(ids):
    column = IdColumn.of(ids)
    assert json.loads(bytes(column.json)) == ids
    stored = IdColumn.decode(msgspec.Raw(json.dumps(ids).encode()))
    assert (list(stored), len(stored), stored.names) == (ids, len(ids), tuple(ids))
    assert stored == column == tuple(ids)
    assert (column == IdColumn.of(ids[::-1])) == (ids == ids[::-1])
    assert [column.index(name) for name in ids] == [ids.index(name) for name in ids]


@given(names, names, st.uuids())
def test_a_lookup_gives_the_default_for_any_other_id(keys, others, fresh):
    values = {key: 10 + place for place, key in enumerate(keys)}
    lookup = IdLookup(values, -1)
    for ids in ([*others, *keys], [str(fresh), *keys]):  # the second has an id that is numbered later
        expected = [values.get(name, -1) for name in ids]
        assert lookup.of(IdColumn.of(ids)).tolist() == lookup.of(ids).tolist() == expected


def test_places_follow_the_keys_and_not_their_numbers():
    assert places_among(("EUR", "USD", "CHF"), ["CHF", "EUR", "CHF", "USD"]).tolist() == [2, 0, 2, 1]
    assert places_among(("USD", "CHF", "EUR"), ["CHF", "EUR", "CHF", "USD"]).tolist() == [1, 2, 1, 0]
    for keys in (("EUR", "USD"), ("USD", "CHF"), ("CHF", "EUR")):
        with pytest.raises(KeyError):
            places_among(keys, ["CHF", "EUR", "USD"])


@given(st.lists(names, max_size=4), st.uuids())
def test_slots_are_given_in_the_order_of_first_use(lists, fresh):
    symbols, expected = Symbols(), {}
    for ids in (*lists, [str(fresh)] * 2):
        assert symbols.slots_of(ids).tolist() == [expected.setdefault(name, len(expected)) for name in ids]
    assert symbols.names == list(expected)


def test_threads_agree_on_the_numbers():
    ids, interval = [f"threaded {number}" for number in range(5000)], sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    try:
        with ThreadPoolExecutor(4) as pool:
            found = list(pool.map(id_numbers, [ids] * 4))
    finally:
        sys.setswitchinterval(interval)
    assert {each.tobytes() for each in found} == {found[0].tobytes()}
    assert list(IdColumn(found[0])) == ids
