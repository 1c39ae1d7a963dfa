import pytest

from tests.feeds import quickfix
from tickdex.feeds.sources import link, supervisor


@pytest.fixture(autouse=True)
def short_pauses(monkeypatch):
    monkeypatch.setattr(supervisor, "FIRST_PAUSE", 0.01)
    monkeypatch.setattr(link, "RESUBSCRIBE_SECONDS", 0.02)


@pytest.fixture(scope="session")
def acceptor(tmp_path_factory):
    return quickfix.build(tmp_path_factory.mktemp("quickfix"))
