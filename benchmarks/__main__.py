"""`make bench`: every benchmark, each in a process of its own. Name benchmarks or sizes to run only those."""

import subprocess
import sys

from benchmarks.workload import SIZES

SIZED = ("tick_loop", "replay", "throughput", "scaling")
OTHERS = ("stacked", "latency", "history", "decoding", "tables", "selection", "bonds", "cluster")

sizes = [word for word in sys.argv[1:] if word.isdigit()] or list(map(str, SIZES))
failed = []
for name in [word for word in sys.argv[1:] if not word.isdigit()] or (*SIZED, *OTHERS):
    print(f"\n=== {name}", flush=True)
    line = [sys.executable, "-m", f"benchmarks.{name}", *(sizes if name in SIZED else ())]
    failed += [name] if subprocess.run(line).returncode else []
sys.exit(f"failed: {', '.join(failed)}" if failed else None)
