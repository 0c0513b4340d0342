"""A deployed set's live record leaves out the readings that it has learned from."""

from playwright.sync_api import expect

from qarma.core import backtest
from tests.support import plant
from tests.support.service import Topics
from tests.support.waiting import wait_for

expect.set_options(timeout=30_000)


def test_training_that_is_loaded_after_deploying_is_not_live(
    embedded, services, browser_page, tmp_path
):
    training, later = plant.readings(1000), plant.readings(400, seed=1, first=1000)
    backtest(training, test=later, **plant.OPTIONS).alert_set.save(tmp_path / "saved")
    service = services(Topics(embedded), *plant.FLAGS, "--rules", tmp_path / "saved").start()

    def count_known(scores):
        return sum(scores[name] for name in ("tp", "fp", "fn", "tn"))

    # Other machines fail in another way, so a candidate waits before the training is loaded.
    others = plant.readings(1000, seed=2)
    others = [
        e | {"entity": f"new-{e['entity']}", "heat": 0, "failure": e["load"] >= 90} for e in others
    ]
    service.topics.send(others)
    service.remine()
    service.topics.send(training)
    service.settle(2000)
    with browser_page() as page:
        page.goto(f"{service.url}/view/alert-set")
        expect(page.locator("#content")).to_contain_text("Live: no outcome yet")
        service.topics.send(later)
        service.settle(2400)
        failures = sum(event["failure"] for event in later)
        expect(page.locator("#content")).to_contain_text(f"Live: {failures} of {failures} (100%)")

    # The deployment is a decision, so it holds without the file.
    service.stop()
    service.start(*plant.FLAGS).settle(2400)
    (target,) = wait_for(lambda: service.get("/targets")["targets"], "the alert set")
    assert count_known(target["scores"]) == 1400
    (candidate,) = service.get("/candidate")["candidate"]["targets"]
    assert [count_known(own) for own in candidate["shadow"].values()] == [400, 400]
    assert [count_known(own) for own in candidate["stored"].values()] == [2400, 2400]
