"""`make bench`: every benchmark, each in a process of its own. Name benchmarks to run only those.

A number is how many indices the first four get. With no name and no number, the run is a brief one, which
ends within ten minutes.
"""

import os
import subprocess
import sys

DEFAULT_SIZE = 1000
SIZED = ("tick_loop", "replay", "throughput", "scaling")
OTHERS = (
    "stacked",
    "latency",
    "backtest",
    "history",
    "decoding",
    "vendor_json",
    "tables",
    "selection",
    "bonds",
    "cluster",
)

sizes = [word for word in sys.argv[1:] if word.isdigit()] or [str(DEFAULT_SIZE)]
if not sys.argv[1:]:
    os.environ["TICKDEX_BENCH_BRIEF"] = "1"
failed = []
for name in [word for word in sys.argv[1:] if not word.isdigit()] or (*SIZED, *OTHERS):
    print(f"\n=== {name}", flush=True)
    line = [sys.executable, "-m", f"benchmarks.{name}", *(sizes if name in SIZED else ())]
    failed += [name] if subprocess.run(line).returncode else []
sys.exit(f"failed: {', '.join(failed)}" if failed else None)
