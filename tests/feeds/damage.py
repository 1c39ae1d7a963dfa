"""Seeded ticks, sound and damaged. As a program, it compares the two decoding paths on N of them.

Run it with NUMBA_BOUNDSCHECK=1 and an empty NUMBA_CACHE_DIR after changing the scanner.
"""

import json
import random
import sys
from datetime import datetime, timedelta, timezone

from tests.feeds.fixtures import MS, SYMBOLS
from tickdex.feeds.decoding import Decoder

NAMES = [*SYMBOLS.slots, "UNKNOWN", ""]
SPLINTERS = [
    *(bytes([byte]) for byte in b'{}[]",:.-+eE0019 \n\\\x00\x7f\xffTZ'),
    b"null",
    b"9" * 20,
    b'"id":"MBG",',
]


def number(rng):
    return rng.choice(
        [
            round(rng.uniform(0, 2000), rng.randrange(7)),
            rng.uniform(0.001, 900),
            rng.randrange(99),
            None,
            "1.25",
        ]
    )


def time(rng):
    if rng.random() < 0.4:
        return MS + rng.randrange(10**9)
    zone = timezone(timedelta(minutes=rng.choice([0, 60, -300, 345])))
    moment = datetime.fromtimestamp(rng.uniform(0, 4.2e9), zone)
    return moment.isoformat(timespec=rng.choice(["seconds", "milliseconds", "auto"])).replace("+00:00", "Z")


def record(rng):
    fields = [("id", rng.choice(NAMES)), ("time", time(rng)), ("price", number(rng))]
    fields += [(key, number(rng)) for key in ("bid", "ask", "size") if rng.random() < 0.5]
    fields += [
        ("other", rng.choice([True, False, -1.5, [], ["1", 12, None], [[1]], {"id": 1}, "a b c d e f"]))
    ]
    rng.shuffle(fields)
    return json.dumps(dict(fields), indent=rng.choice([None, None, 1]), ensure_ascii=rng.random() < 0.5)


def message(rng):
    records = [record(rng) for _ in range(rng.randint(1, 4))]
    return rng.choice(["\n".join(records), f"[{','.join(records)}]"]).encode()


def damaged(data, rng):
    for _ in range(rng.randrange(4)):
        at = rng.randrange(len(data) + 1)
        data = data[:at] + rng.choice([b"", *SPLINTERS]) + data[at + rng.choice([0, 1, 1, 1, 5, 999]) :]
    return data


def compare(count):
    """Gives how many ticks and how many faults there were."""
    rng, ticks, faults = random.Random(1), 0, 0
    compiled, general = Decoder(SYMBOLS), Decoder(SYMBOLS, compiled=False)
    for _ in range(count):
        data = damaged(message(rng), rng)
        fast, slow = compiled.decode(data), general.decode(data)
        for column in ("slots", "times", "prices"):
            assert getattr(fast, column).tolist() == getattr(slow, column).tolist(), data
        assert list(fast.unreadable) == list(slow.unreadable), data
        ticks, faults = ticks + len(fast), faults + len(fast.unreadable)
    return ticks, faults


if __name__ == "__main__":
    print(*compare(int(sys.argv[1])))
