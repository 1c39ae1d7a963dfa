"""Real Chromium."""

import os
import shutil
from contextlib import asynccontextmanager

from playwright.async_api import async_playwright, expect

from tests.support.common import program
from tests.support.service import PATIENCE

_QUIET = [
    f"--disable-{what}" for what in ("gpu", "quic", "background-networking", "component-update", "sync")
]
expect.set_options(timeout=1000 * PATIENCE)


@asynccontextmanager
async def browser_page(url, width=1440):
    """Fails if the page has logged a warning or an error, or has asked another server for anything."""
    chromium = os.environ.get("CHROMIUM") or shutil.which("google-chrome") or program("chromium")
    complaints = []
    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(executable_path=chromium, args=_QUIET)
        page = await browser.new_page(viewport={"width": width, "height": 900}, color_scheme="dark")
        page.set_default_timeout(1000 * PATIENCE)
        page.on("console", lambda message: complaints.append(message.text))
        page.on("pageerror", lambda error: complaints.append(error.stack))
        page.on("request", lambda request: request.url.startswith(url) or complaints.append(request.url))
        await page.goto(url)
        yield page
        await browser.close()
    assert complaints == []


def cell(page, index, field):
    return page.locator(f'.row[data-index="{index}"] .{field}')


def panel(page, title):
    return page.get_by_role("region", name=title, exact=True)
