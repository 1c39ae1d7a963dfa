import aiohttp
import pytest

from tests.support.example import berlin, example
from tests.support.service import serving

pytestmark = pytest.mark.slow


async def test_on_loopback_only_local_and_listed_names_are_served(tmp_path):
    path = example(tmp_path, {"tickdex.toml": '[http]\nhosts = ["Indices.example.com"]'})
    served = ["localhost:80", "127.0.0.1", "[::1]:8080", "indices.example.com:443"]
    refused = ["example.com", "localhost.example.com", "127.0.0.1.example.com:8080"]
    async with serving(path, berlin(4, "12:00")) as service, aiohttp.ClientSession(service.url) as session:
        answers = [await session.get("/api/snapshot", headers={"Host": host}) for host in served + refused]
    assert [answer.status for answer in answers] == [200] * len(served) + [403] * len(refused)
