import shutil
from contextlib import contextmanager

from playwright.sync_api import sync_playwright

from tests.support.requirements import missing

_OFFLINE = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]


def find_chromium():
    found = map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))
    return next(filter(None, found), None) or missing("Chromium")


@contextmanager
def open_page(binary, **options):
    """A page in headless Chromium. Any error in its scripts or its console fails the test."""
    errors = []
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=binary, args=_OFFLINE).new_page(**options)
        page.on("pageerror", errors.append)
        page.on("console", lambda message: message.type == "error" and errors.append(message.text))
        page.errors = errors
        yield page
    assert not errors, errors
