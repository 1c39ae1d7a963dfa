"""The dashboard in Chromium. PAIR is (A + B) × 0.999² on Wednesday."""

import asyncio
import re

from playwright.async_api import expect

from tests.service.closing.fixtures import deliver, desk, everyone
from tests.service.web.fixtures import MARKUP, correct_tuesday, on_indices, wednesday_noon, workspace
from tests.support.browser import browser_page, cell, panel
from tests.support.common import free_port
from tests.support.example import LESS, berlin, trade
from tests.support.service import Client, Process, serving


async def test_a_provisional_level_is_marked_until_the_day_before_is_closed(tmp_path):
    path = desk(tmp_path)
    deliver(path, 4, **everyone(101, B="junk"))
    port = free_port()
    async with (
        serving(path, berlin(5, "12:00"), http=f"127.0.0.1:{port}"),
        browser_page(f"http://127.0.0.1:{port}/") as page,
    ):
        await page.get_by_role("link", name="FOUR").first.click()
        await expect(page.locator(".quote .state")).to_contain_text("Provisional")
        await expect(cell(page, "FOUR", "level")).to_have_css("font-style", "italic")
        await expect(cell(page, "OTHER", "level")).to_have_css("font-style", "normal")
        deliver(path, 4, **everyone(101))
        await expect(page.locator(".quote .last .level")).to_have_text("1,010.00")
        await expect(page.locator(".quote .state")).not_to_contain_text("Provisional")


async def test_the_page_follows_an_index_through_a_crash_and_a_restart(tmp_path):
    path, clock = workspace(tmp_path), ("--clock", berlin(5, "12:00"))

    def send(service, price):
        with Client(service.mqtt_port) as client:
            client.send({"id": "A", "time": berlin(5, "11:59"), "price": price})

    with await asyncio.to_thread(Process, path, *clock) as first:
        address = f"127.0.0.1:{first.http_port}"
        async with browser_page(f"http://{address}/") as page:
            await expect(cell(page, "PAIR", "level")).to_have_text("100.80")
            await expect(cell(page, "BOND", "level")).to_have_text("1,005.1000")
            # By the service's clock, whatever the browser's says: from 22:30 UTC to 10:00.
            await expect(cell(page, "BOND", "age")).to_have_text("11h")
            await expect(page.locator("#simulated")).to_be_hidden()
            await asyncio.to_thread(send, first, 63)
            await expect(cell(page, "PAIR", "level")).to_have_text("102.79")
            await expect(cell(page, "PAIR", "percent")).to_have_text("+1.87%")

            await page.get_by_role("link", name="PAIR").click()
            await expect(page.locator(".quote .name")).to_have_text(f"Two {MARKUP}")
            await expect(panel(page, "Members")).to_contain_text(
                f"A{MARKUP}1,000,00063.00+3.28%1m61.17%+1.9960"
            )
            await expect(panel(page, "Terms")).to_contain_text("Divisor1,002,003.004005")
            await expect(panel(page, "Coming")).to_contain_text("Split 2 for 1")
            await expect(page.locator("main img")).to_have_count(0)

            first.kill()
            await expect(page.get_by_role("alert")).to_contain_text("Connection lost")
            again = (*clock, "--http", address)
            with await asyncio.to_thread(Process, path, *again, wait=False) as second:
                await expect(page.locator("#connection")).to_have_text("Live")
                await expect(page.get_by_role("alert")).to_be_hidden()
                await expect(page.locator(".quote .level")).to_have_text("102.79")
                await asyncio.to_thread(send, second, 64)
                await expect(page.locator(".quote .level")).to_have_text("103.79")
                await expect(panel(page, "Chart")).to_contain_text("103.79")
                await expect(panel(page, "Members")).to_contain_text("64.00")


async def test_charts_revisions_downloads_and_operations(tmp_path):
    path = workspace(tmp_path)
    async with wednesday_noon(path) as api, browser_page(api.service.url) as page:
        correct_tuesday(path)
        await api.post("/api/restate", {"reason": MARKUP})
        for minute in ("12:00:30", "12:01:00", "12:01:40", "12:02:00"):
            api.service.clock.set(berlin(5, minute))
            trade(api.service, A=63)
        await page.get_by_role("link", name="PAIR").click()
        await page.reload()
        await expect(page.get_by_role("img", name="PAIR: 3 levels by minute")).to_be_visible()
        await page.get_by_role("button", name="1M").click()
        await expect(page.get_by_role("img", name="PAIR: 2 closes")).to_be_visible()

        await expect(panel(page, "Closes")).to_contain_text(f"2024-06-04 r2101.90+1.90+1.90%{MARKUP}")
        await expect(panel(page, "Explanation")).to_contain_text("Price+1.998000")
        await page.get_by_role("button", name="2024-06-04 r1").click()
        await expect(panel(page, "Explanation")).to_contain_text("Price+0.999000")
        async with page.expect_download() as download:
            await page.get_by_role("link", name="Closes", exact=True).click()
        assert "2024-06-04,PAIR,101.90,2" in (await (await download.value).path()).read_text()

        await page.get_by_role("link", name="BOND").click()
        await expect(panel(page, "Terms")).to_contain_text("Yield to maturity3.49%")
        await page.get_by_role("link", name="LESS").click()
        await expect(panel(page, "Terms")).to_contain_text("360 points a year")

        trade(api.service, A=6300)
        with Client(api.service.broker.address.port) as client:
            await asyncio.to_thread(client.send, {"id": MARKUP, "time": berlin(5, "12:02"), "price": 1})
        await page.get_by_role("link", name="Operations").click()
        await expect(panel(page, "Held ticks")).to_contain_text("A6,30063+9,900.00%")
        await expect(panel(page, "Rejected ticks")).to_contain_text(MARKUP)
        await expect(page.locator("main img")).to_have_count(0)

        await page.goto(f"{api.service.url}/#/index/GONE")
        await expect(page.locator("#page")).to_have_text("There is no index GONE.")


async def test_an_index_on_others_shows_its_exposure_volatility_and_rate(tmp_path):
    async with wednesday_noon(on_indices(tmp_path)) as api, browser_page(api.service.url) as page:
        await expect(cell(page, "TARGET", "kind")).to_have_text("Volatility target")
        await page.get_by_role("link", name="TARGET").click()
        # ln(1.02) × √252 = 31.44%, and 10 / 31.44 = 31.81%.
        await expect(panel(page, "Terms")).to_contain_text(
            "UnderlyingZExposure31.81%Realised volatility31.44%Rate3.6%Target volatility10%"
        )
        await page.get_by_role("link", name="SHORT").click()
        await expect(panel(page, "Terms")).to_contain_text(
            "Exposure−200.00%Rate3.6%InterestON, ACT/360Cost of shorting1.8% a year"
        )
        await page.get_by_role("link", name="HEDGED").click()
        await expect(panel(page, "Terms")).to_contain_text("Hedge ratio50%")
        await expect(panel(page, "Members")).to_contain_text("USD forward")
        await page.get_by_role("link", name="BLEND").click()
        await panel(page, "Members").get_by_role("link", name="CASH").click()
        await expect(panel(page, "Terms")).to_contain_text("FormulaCashRate3.6%")
        await expect(panel(page, "Members")).to_contain_text("A cash index has none.")


async def test_a_long_list_by_keyboard_on_a_phone(tmp_path):
    files = {f"indices/x{n:03}.toml": LESS.replace("LESS", f"X{n:03}") for n in range(100)}
    files["tickdex.toml"] = '[[feeds]]\ntype = "simulated"\nrate = 0.1\n'
    async with wednesday_noon(workspace(tmp_path, files)) as api, browser_page(api.service.url, 375) as page:
        await expect(page.locator("#simulated")).to_be_visible()
        await expect(cell(page, "BOND", "spark .line")).to_have_attribute("d", re.compile("L"))
        assert await page.locator(".rows .row").count() < 40

        for key in ("/", "ArrowDown", "End", "ArrowUp", "Enter"):
            await page.keyboard.press(key)
        await expect(page.get_by_role("heading", name="X098")).to_be_visible()
        await expect(panel(page, "Explanation")).to_contain_text("Underlying")
        assert await page.locator("#page").evaluate("page => page.scrollWidth") <= 375

        await page.keyboard.press("/")
        await page.keyboard.type("xs0000")  # PAIR's ISIN
        await expect(page.locator(".rows .id")).to_have_text(["PAIR"])

        await page.get_by_role("button", name="light and dark").click()
        await page.reload()
        await expect(page.locator("html")).to_have_attribute("data-theme", "light")
