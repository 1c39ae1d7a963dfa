"""An operator decides in Chromium. FOUR is 2.5 × (A + B + C + D), from 1000.00 on Monday."""

import logging
import re

from playwright.async_api import expect

from tests.service.closing.fixtures import closes_at, deliver, desk, everyone, trading_day
from tests.service.web.fixtures import MARKUP, conform
from tests.support.browser import browser_page, panel
from tests.support.example import berlin, recorded, shown, trade
from tests.support.service import Client, serving, until


async def fill(page, button, **fields):
    dialog = page.get_by_role("dialog")
    for label, text in fields.items():
        await dialog.get_by_label(label.replace("_", " ")).first.fill(text)
    await dialog.get_by_role("button", name=button).click()
    return dialog


async def sign_in(page, token):
    await page.get_by_role("button", name="Sign in").click()
    return await fill(page, "Sign in", Your_name="night desk", Token=token)


async def decide(page, button, verb, outcome, **fields):
    await page.get_by_role("button", name=button).click()
    dialog = await fill(page, verb, Reason=MARKUP, **fields)
    await expect(dialog.get_by_role("status")).to_contain_text(outcome)
    await dialog.get_by_role("button", name="Close").click()


async def test_a_held_close_is_approved_published_and_restated(tmp_path, caplog):
    caplog.set_level(logging.DEBUG)
    path = desk(tmp_path)
    async with (
        serving(path, berlin(4, "10:00")) as service,
        browser_page(f"{service.url}/") as page,
    ):
        addresses = []
        page.context.on("request", lambda request: addresses.append(request.url))
        trade(service, A=99)
        trading_day(service, 4, **everyone(101))
        deliver(path, 4, **everyone(101, A=141))
        await page.get_by_role("link", name="Operations").click()
        held = panel(page, "Held closes")
        await expect(held).to_contain_text("Held at1,110.00")
        # The official price, the range, the last trade, the day before, and 2.5 × (141 − 101).
        await expect(held.locator("td")).to_have_text(["A", "141", "99 – 101", "101", "100", "+100.00"])
        report = await (await page.request.get(f"{service.url}/api/operations")).json()
        conform(report, {"$ref": "#/components/schemas/Operations"})
        await expect(page.get_by_role("button", name=re.compile("Approve|Strike"))).to_have_count(0)

        dialog = await sign_in(page, "not the token")
        await expect(dialog.get_by_role("alert")).to_contain_text("does not take this token")
        await fill(page, "Sign in", Token=service.token)

        # The file changes while the dialog is open, so what was shown is not what would be recorded.
        await page.get_by_role("button", name="Approve FOUR").click()
        deliver(path, 4, **everyone(101, A=161))
        await expect(page.locator(".cases").first).to_contain_text("Held at1,160.00")
        await fill(page, "Approve and publish", Reason="seen")
        await expect(dialog.get_by_role("alert")).to_contain_text("changed since you opened it")
        await page.keyboard.press("Escape")
        assert recorded(service, "FOUR") == ["1000.00"]

        with Client(service.broker.address.port) as client:
            await decide(page, "Approve FOUR", "Approve and publish", "FOUR closed 2024-06-04 at 1,160.00")
            await until(lambda: client.last("FOUR", "close", level=1160, reason=MARKUP))
            await expect(held).to_be_hidden()
            await expect(panel(page, "Last closes")).to_contain_text(MARKUP)
            assert service.index_store.record.closes("FOUR")[-1].operator == "night desk"

            deliver(path, 4, **everyone(101))
            cells = panel(page, "Records out of step").locator("td")
            cause = re.compile("the close of A is 101, not 161")
            await expect(cells).to_have_text(["2024-06-04", "1,160.00", "1,010.00", "−150.00", cause])
            report = await (await page.request.get(f"{service.url}/api/operations")).json()
            conform(report, {"$ref": "#/components/schemas/Operations"})
            await decide(page, "Restate FOUR", "Restate and publish", "FOUR2024-06-041,160.001,010.00")
            await until(lambda: client.last("FOUR", "close", level=1010, revision=2))
            await closes_at(service, "1010.00")
            await expect(panel(page, "Records out of step")).to_be_hidden()

        kept = await page.evaluate("JSON.stringify([localStorage, sessionStorage, document.cookie])")
        assert service.token not in " ".join([*addresses, page.url, kept, await page.content(), caplog.text])
        await page.reload()
        await expect(page.get_by_text("Read-only")).to_be_visible()


async def test_ticks_are_accepted_rejected_and_struck_and_the_factsheet_opens(tmp_path):
    async with (
        serving(desk(tmp_path), berlin(4, "10:00")) as service,
        browser_page(f"{service.url}/") as page,
    ):
        trade(service, A=10_000, B=10_000, C=104)
        await page.get_by_role("link", name="Operations").click()
        await sign_in(page, service.token)
        await decide(page, "Reject A", "Reject", "rejected")
        await decide(page, "Accept B", "Accept", "accepted")
        await until(lambda: shown(service, "FOUR", level=2.5 * (100 + 10_000 + 104 + 100)))
        await decide(page, "Strike a tick", "Strike", "2024-06-04 08:00:00", Instrument="C", Price="104")
        await until(lambda: shown(service, "FOUR", level=2.5 * (100 + 10_000 + 100 + 100)))
        decisions = [
            (each.action, each.subject, each.operator) for each in service.index_store.record.decisions()
        ]
        assert decisions == [
            ("reject", "A", "night desk"),
            ("accept", "B", "night desk"),
            ("strike", "C", "night desk"),
        ]

        service.clock.set(berlin(4, "10:03"))
        await page.goto(f"{service.url}/#/index/FOUR")
        await expect(panel(page, "Members")).to_contain_text("10,000.00+9,900.00%3m")
        async with page.context.expect_page() as opened:
            await page.get_by_role("link", name="Factsheet").click()
        # The colour shows that the service's content policy lets the page's own style through.
        await expect((await opened.value).get_by_role("heading", name="FOUR")).to_have_css(
            "color", "rgb(20, 57, 107)"
        )
