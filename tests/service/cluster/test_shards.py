"""Assigning indices to shards."""

from tickdex.service.cluster.shards import extended


def test_new_families_go_to_the_emptiest_shard_and_none_moves():
    first = extended({}, {"A": 1, "B": 3, "C": 1, "D": 1}, 2)
    assert first == {"B": 1, "A": 2, "C": 2, "D": 2}
    assert extended(first, {"0": 1, "B": 3, "C": 1}, 2) == first | {"0": 2}
