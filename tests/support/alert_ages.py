"""How old the alerts on a service's first page look."""

import re

from playwright.sync_api import expect

_SECONDS = {"s": 1, "m": 60, "h": 3600, "d": 86400}  # by a unit's first letter


def assert_alerts_are_fresh(page, address, days):
    """Returns how many are open, which must be some."""
    page.goto(address)
    ages = page.locator(".age", has_text="open for")
    expect(ages.first).to_be_visible(timeout=60_000)
    said = ages.all_inner_texts()
    for age in said:
        number, unit = re.match(r"open for (?:under )?([\d,.]+) (\w)", age).groups()
        assert float(number.replace(",", "")) * _SECONDS[unit] <= days * _SECONDS["d"], said
    return len(said)
