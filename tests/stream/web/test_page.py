"""The page, in headless Chromium."""

import re
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import pytest
from playwright.sync_api import expect

from tests.support import plant
from tests.support.service import Topics

expect.set_options(timeout=30_000)


@pytest.fixture
def page(browser_page):
    with browser_page() as page:
        yield page


def test_from_no_rules_to_rules_without_a_reload(page, embedded, services):
    service = services(Topics(embedded), *plant.FLAGS).start()
    page.goto(service.url)
    expect(page.locator("#welcome")).to_contain_text("none has come on the topic")
    expect(page.locator("#welcome pre")).to_contain_text(f"qarma produce - --broker {embedded}")
    service.topics.send(plant.readings(600))
    expect(page.locator("#events")).to_have_text("600")
    page.get_by_role("button", name="Remine").click()
    expect(page.locator("#age")).to_contain_text("set 1")
    expect(page.locator("#welcome")).to_be_hidden()
    words = "When heat is at least 70 and shake is at least 70, then failure is at least 1"
    expect(page.locator("tbody tr").first).to_contain_text(f"{words} raises alerts")


def test_search_sort_page_and_download_by_keyboard(page, site):
    def press(name, role="link"):
        target = page.get_by_role(role, name=name, exact=True)
        for _ in range(120):
            page.keyboard.press("Tab")
            if target.evaluate("element => element === document.activeElement"):
                return page.keyboard.press("Enter")
        raise AssertionError(f"Tab never reaches {name}")

    page.goto(site.url)
    press("Rules")
    page.keyboard.press("Tab")
    expect(page.get_by_role("button", name="Remine")).to_be_focused()
    page.keyboard.press("Tab")
    page.keyboard.type("heat\n")
    page.wait_for_url(re.compile("q=heat"))
    press("Support")
    page.wait_for_url(re.compile("q=heat.*sort=support"))
    press("Next")
    page.wait_for_url(re.compile("offset=25"))
    expected = site.get("/rules?q=heat&sort=support&offset=25")
    expect(page.locator("#range")).to_have_text(f"26 to 50 of {expected['total']:,}")
    expect(page.locator("tbody a").first).to_have_attribute("title", expected["rules"][0]["text"])
    with page.expect_download() as download:
        press("Download CSV")
    assert len(download.value.path().read_text().splitlines()) == expected["total"] + 1


def test_from_an_alert_to_its_rule_and_entity_at_phone_width(browser_page, site, hostile):
    with browser_page(viewport={"width": 360, "height": 740}) as page:
        requested = []
        page.on("request", lambda request: requested.append(request.url))

        def assert_sound():
            assert page.evaluate("document.documentElement.scrollWidth") <= 360
            assert page.locator("img").count() == 0 and "qarma" in page.title()

        page.goto(site.url)
        assert page.locator("#plot circle").count() > 100
        assert_sound()
        page.locator("#alerts").get_by_role("link", name=f"a/b{hostile}").first.click()
        expect(page.locator("h1")).to_contain_text(hostile)
        assert_sound()
        page.locator("#alerts").get_by_role("link", name="Rule:").first.click()
        expect(page.locator("#spreads svg")).to_have_count(2)
        assert page.locator("rect.failing").count() and page.locator("line.bound").count() == 2
        assert_sound()
        assert all(url.startswith(site.url) for url in requested)


def test_another_site_can_neither_remine_nor_read(page, site, tmp_path):
    (tmp_path / "index.html").write_text("<title>another site</title>")
    before = site.get("/status")["remine"]
    with HTTPServer(
        ("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path)
    ) as other:
        threading.Thread(target=other.serve_forever, daemon=True).start()
        page.goto(f"http://127.0.0.1:{other.server_port}/")
        attempt = "([url, options]) => fetch(url, options).then(r => r.text(), () => 'refused')"
        assert page.evaluate(attempt, [f"{site.url}/rules", {}]) == "refused"
        page.evaluate(attempt, [f"{site.url}/remine", {"method": "POST", "mode": "no-cors"}])
        other.shutdown()
    page.errors.clear()
    assert site.get("/status")["remine"] == before
