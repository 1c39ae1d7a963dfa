"""`make bench`: every benchmark, each in a process of its own. Name some to run only those."""

import subprocess
import sys

SIZES = ["500", "5000", "50000"]
BENCHMARKS = {
    "tick_loop": SIZES,
    "replay": [],
    "throughput": [],
    "latency": [],
    "history": [],
    "scaling": SIZES,
    "decoding": [],
    "tables": [],
    "selection": [],
    "bonds": [],
    "cluster": [],
}

for name in sys.argv[1:] or BENCHMARKS:
    print(f"\n=== {name}", flush=True)
    subprocess.run([sys.executable, "-m", f"benchmarks.{name}", *BENCHMARKS.get(name, [])], check=True)
