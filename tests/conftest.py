import gc
import os
from pathlib import Path

from hypothesis import settings

# The tests keep their calendars out of the home folder.
os.environ["XDG_CACHE_HOME"] = str(Path(__file__).parents[1] / "build" / "cache")

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=50, database=None)
settings.load_profile("seeded")


def pytest_make_parametrize_id(val, argname):
    """An archive's bytes hold the time it was made, and all workers must name a test alike."""
    return argname if isinstance(val, bytes) and not val.isascii() else None


def pytest_collection_finish():
    """All of the imports would otherwise be searched for garbage again and again."""
    gc.freeze()
    gc.set_threshold(20_000)
