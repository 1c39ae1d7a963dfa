"""engine/exchanges.py reads two private names of exchange_calendars. Check them when upgrading it."""

import exchange_calendars
import pytest
from exchange_calendars import calendar_utils

from tickdex.engine.exchanges import Exchanges


@pytest.mark.parametrize("name", ["_default_calendar_factories", "_default_calendar_aliases"])
def test_the_private_names_still_exist(name):
    assert isinstance(getattr(calendar_utils, name, None), dict), (
        f"exchange_calendars {exchange_calendars.__version__} has no dict calendar_utils.{name}. "
        "Adapt _calendar_registry in engine/exchanges.py, or keep the version bound in pyproject.toml."
    )


def test_every_public_code_and_alias_leads_to_the_same_calendar():
    expected = {
        name: exchange_calendars.resolve_alias(name) for name in exchange_calendars.get_calendar_names()
    }
    expected["XSTU"] = "XETR"  # the library's Stuttgart lacks some holidays
    assert expected.items() <= {name: exchange.code for name, exchange in Exchanges().all().items()}.items()
