import gc
import os
from pathlib import Path

import pytest
from hypothesis import settings

# The tests keep their calendars out of the home folder.
os.environ["XDG_CACHE_HOME"] = str(Path(__file__).parents[1] / "build" / "cache")

LONG = (
    "tests/service/closing/test_many_days.py",
    "tests/service/cluster/test_nodes.py",
    "tests/service/mqtt/test_embedded_broker.py",
    "tests/system/deployment/test_running.py",
    "tests/system/test_browser.py",
    "tests/system/test_crashes.py",
    "tests/system/test_day.py",
    "tests/system/test_demo.py",
    "tests/system/test_failover.py",
    "tests/system/test_packaging.py",
    "tests/system/test_rolling_upgrade.py",
)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=50, database=None)
settings.load_profile("seeded")


def pytest_make_parametrize_id(val, argname):
    """An archive's bytes hold the time it was made, and all workers must name a test alike."""
    return argname if isinstance(val, bytes) and not val.isascii() else None


def pytest_collection_finish():
    """All of the imports would otherwise be searched for garbage again and again."""
    gc.freeze()
    gc.set_threshold(20_000)


def pytest_collection_modifyitems(items):
    for item in items:
        if item.nodeid.startswith(LONG):
            item.add_marker(pytest.mark.long)
