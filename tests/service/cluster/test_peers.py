"""Comparing a node's files with those of the leader."""

import pytest

from tests.service.cluster.standalone import Stopwatch
from tickdex.service.cluster.peers import GRACE, Peers
from tickdex.service.cluster.status import NodeState
from tickdex.service.cluster.wire import ConfigDigest, LeaseValue


@pytest.mark.parametrize(
    ("ours", "for_seconds", "had", "takes_over"),
    [
        (ConfigDigest("r", "old", "s"), 60, True, True),
        (ConfigDigest("r", "new", "s"), 1, True, True),
        (ConfigDigest("r", "new", "s"), GRACE + 1, True, False),
        (ConfigDigest("r", "older", "s"), 1, False, False),
        (ConfigDigest("edited", "old", "s"), 1, True, False),
    ],
)
def test_only_newer_tables_are_no_bar_to_taking_over(ours, for_seconds, had, takes_over):
    theirs = ConfigDigest("r", "old", "s")
    state = NodeState("n", 1, 1, "publisher", True, 1, "", 0, 0, "", theirs, [])
    digests = [theirs]
    peers = Peers(None, lambda: digests[-1], clock := Stopwatch())
    peers.on_heartbeat(state)
    digests.append(ours)
    clock.now += for_seconds
    peers.on_heartbeat(state)
    assert bool(list(peers.differences())) == (ours != theirs and for_seconds > GRACE)
    assert (
        peers.ineligible_reason(LeaseValue("n", 3, theirs), 1, {"old"} if had else set()) is None
    ) == takes_over
