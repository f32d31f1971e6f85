"""The lookup page in Chromium. Each page's screenshot is left in the test's directory."""

import os
import time

import pytest
from selenium import webdriver
from selenium.webdriver.common.by import By
from selenium.webdriver.support.ui import WebDriverWait

from dnsbl_server import categories
from dnsbl_server.model import LOCAL, Change, Listing
from dnsbl_server.store import listings
from dnsbl_server.targets import Network
from dnsbl_server.times import DAY
from tests.support.machine import private_network
from tests.support.maillines import Desk, reject
from tests.support.observed import Web
from tests.support.processes import program

LONG_ADDRESS = "2001:db8:aaaa:bbbb:cccc:dddd:eeee:ffff"


@pytest.fixture(scope="module", autouse=True)
def _no_other_host():
    with private_network():
        yield


@pytest.fixture
def browser(tmp_path):
    options = webdriver.ChromeOptions()
    options.binary_location = program("chromium")
    for flag in (
        *("headless", "disable-gpu", "disable-quic", "no-first-run", "no-proxy-server"),
        *("disable-background-networking", "disable-component-update", "disable-sync"),
        *("hide-scrollbars", f"user-data-dir={tmp_path / 'profile'}"),
        *["no-sandbox"] * (os.geteuid() == 0),
    ):
        options.add_argument(f"--{flag}")
    options.set_capability("goog:loggingPrefs", {"browser": "WARNING"})
    with webdriver.Chrome(options, webdriver.ChromeService(program("chromedriver"))) as browser:
        yield browser


def add_history(site):
    """Day N, counting from 29 days ago, brings N bans of a week."""

    async def work(store):
        for day in range(30):
            start = int(time.time()) - (29 - day) * DAY - 600
            targets = (Network.host(4, 0xC6120000 + 256 * day + host) for host in range(day))
            bans = (
                Listing(LOCAL, t, 0x7F000002, "", "", "", start, start + 7 * DAY) for t in targets
            )
            async with store.write(start) as transaction:
                await listings.apply(transaction, [Change("ban", ban) for ban in bans])

    site.in_store(work)


@pytest.mark.parametrize("width", [320, 900])
def test_a_sender_learns_why_and_asks_for_removal(site, browser, tmp_path, width):
    web = Web(site)
    site.configure(zone=f'lookup_url = "{web.url}/lookup"')
    add_history(site)
    Desk(site).feed([reject("192.0.2.10")])
    site.run("report", LONG_ADDRESS, "-p", "--reason", "<img src=x onerror=alert(1)>" + "x" * 150)
    site.serve()

    def resize(height):
        metrics = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": width < 500}
        browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)

    def see(name, heading):
        WebDriverWait(browser, 30).until(lambda _: f"<h1>{heading}" in browser.page_source)
        assert browser.execute_script("return document.documentElement.scrollWidth") <= width
        loaded = browser.execute_script(
            "return performance.getEntriesByType('resource').map(e => e.name)"
        )
        assert loaded == [f"{web.url}/style.css"]
        assert browser.get_log("browser") == []
        resize(browser.execute_script("return document.body.scrollHeight"))
        browser.save_screenshot(tmp_path / f"{name}.png")
        return browser.find_element(By.TAG_NAME, "main").text

    resize(700)
    browser.get(web.url)
    in_force = sum(range(23, 30)) + 2
    assert f"{in_force} of our own listings" in see("home", "Was your mail refused?")
    bars = [bar.rect["height"] for bar in browser.find_elements(By.TAG_NAME, "rect")]
    assert len(bars) == 30 and bars == sorted(bars) and bars[-1] > 100
    browser.find_element(By.ID, "q").send_keys(f"{LONG_ADDRESS}\n")
    assert "<img src=x" in see("long", f"{LONG_ADDRESS} is listed")

    (text,) = site.lookup("192.0.2.10", "TXT")
    browser.get(text.split()[-1])
    shown = see("listed", "192.0.2.10 is listed")
    assert all(words in shown for words in categories.WORDING[categories.RELAY])
    browser.find_element(By.ID, "contact").send_keys("postmaster@example.net")
    browser.find_element(By.ID, "message").send_keys("The password is changed.")
    browser.find_element(By.CSS_SELECTOR, "#removal button").click()
    see("received", "Request 1 was received")
    assert "postmaster@example.net" in site.run("pending").stdout

    page = f"{web.url}/lookup?q=192.0.2.10"
    browser.get(page)
    assert "is waiting" in see("waiting", "192.0.2.10 is listed")
    site.run("reject", "1", "--reason", "Still relaying")
    browser.refresh()
    assert "was declined" in see("declined", "192.0.2.10 is listed")
    browser.find_element(By.ID, "contact").send_keys("postmaster@example.net\n")
    see("received", "Request 2 was received")

    site.run("approve", "2")
    site.wait_for("192.0.2.10", [])
    browser.find_element(By.PARTIAL_LINK_TEXT, "Look the address").click()
    see("unlisted", "192.0.2.10 is not listed")
    browser.find_element(By.LINK_TEXT, "Policy").click()
    assert "Removal" in see("policy", "Listing and removal policy")
