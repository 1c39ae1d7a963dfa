"""Write down the public surface of a release: `python -m tests.compatibility.freeze NAME`."""

import asyncio
import inspect
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from tests.compatibility.test_surface import PARTS

if __name__ == "__main__":
    release = Path(__file__).with_name("releases") / sys.argv[1]
    release.mkdir(parents=True)
    for part, collect in PARTS.items():
        with TemporaryDirectory() as folder:
            facts = asyncio.run(collect(Path(folder))) if inspect.iscoroutinefunction(collect) else collect()
        (release / f"{part}.txt").write_text("".join(f"{fact}\n" for fact in sorted(set(facts))), "utf-8")
