"""Push ticks into an engine in this process, and read its levels."""

from pathlib import Path

import tickdex

engine = tickdex.Engine(tickdex.Workspace.open(Path(__file__).parent / "my-indices"))
trades = [
    ("ACME", 26.26, "2024-06-10T09:00:05+02:00"),
    ("CORA", 10.4, "2024-06-10T09:00:06+02:00"),
    ("CORA", 1.04, "2024-06-10T09:00:07+02:00"),  # a slip, which the guards hold back
    ("CORA", 10.5, "2024-06-10T09:00:08+02:00"),
    ("ACME", 26.5, "2024-06-11T09:00:01+02:00"),  # the 10th closes on its last trades
]
for trade in trades:
    for level in engine.push(*trade):
        print(f"{level.time:%d %b %H:%M:%S} {level.index} {level.level} {level.status}")
print("rejected:", engine.rejected)
