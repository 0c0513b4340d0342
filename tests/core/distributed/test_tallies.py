"""Mining in pieces, against the slow miner and against the search over bit vectors."""

import random

import numpy as np
import pandas
import pytest

from qarma.core import BudgetError, mine
from qarma.core.histories.pieces import chunked
from qarma.core.mining.tallies import cubes, mining
from tests.core.mining.test_exactness import as_definitions, fast, random_case, records
from tests.support import slow_miner


@pytest.fixture
def counted(monkeypatch):
    """Notes each search that runs on coded pieces."""
    searches, lay_out = [], cubes.lay_out_cubes
    monkeypatch.setattr(chunked, "PIECE_HISTORIES", 20)
    monkeypatch.setattr(
        mining, "lay_out_cubes", lambda *given: searches.append(1) or lay_out(*given)
    )
    return searches


def count_both_ways(monkeypatch):
    """First in histograms; and then, as if those did not fit, in bit vectors."""
    for most in (10**5, 0):
        monkeypatch.setattr(cubes, "MOST_CUBES", most)
        yield


@pytest.mark.slow
def test_equals_the_definitions(counted, monkeypatch):
    compared = 0
    for seed in range(260):
        histories, least, search, _, _ = random_case(seed)
        rng = random.Random(seed)
        item, values = rng.choice(
            [own for history in histories for own in history if "p" in own[1]]
        )
        targets = [(item, "p", rng.choice([">=", "<=", "="]), values["p"])]
        if len(histories) > 10:
            expected = slow_miner.mine(histories, least, "p", targets=targets, **search)
            for _ in count_both_ways(monkeypatch):
                found = fast(
                    records(histories), least, search, False, targets, sample=10, workers=1
                )
                assert as_definitions(found) == expected, seed
            compared += len(expected)
    assert compared > 500 and len(counted) > 150


def sensors(count, seed=0):
    rng = np.random.default_rng(seed)
    frame = pandas.DataFrame(rng.normal(50, 10, (count, 4)).round(1), columns=list("abcd"))
    frame["failure"] = frame.a + frame.b + rng.normal(0, 4, count) > 128
    frame["code"] = rng.choice([0, 1, 2, 3, 900], count, p=[0.4, 0.3, 0.2, 0.0999, 0.0001])
    return frame.assign(d=frame.d.where(rng.random(count) < 0.8))


@pytest.mark.parametrize("options", [{"levels": 12}, {"levels": "all", "max_items": 2}], ids=str)
def test_given_levels_yield_the_same_rules_whatever_the_sample(counted, monkeypatch, options):
    monkeypatch.setattr(chunked, "PIECE_HISTORIES", 1500)
    frame, options = sensors(30_000), {"target": "failure>=1", "workers": 2, **options}
    whole = mine(frame, **options)
    for _ in count_both_ways(monkeypatch):
        sampled = mine(frame, **options, sample=500)
        assert as_definitions(sampled) == as_definitions(whole) and sampled.notices == whole.notices
        confidences = [rule.confidence for rule in sampled]
        assert confidences == sorted(confidences, reverse=True)
    assert len(counted) == 2 and len(whole) > 100


def test_a_bare_target_says_why_it_needs_the_memory():
    notices = mine(sensors(2000), target="failure", levels=3, sample=500).notices
    assert "name one level, as in --target 'failure>=1'" in notices[-1]


def test_the_budget_of_rules_holds(monkeypatch):
    for _ in count_both_ways(monkeypatch):
        with pytest.raises(BudgetError, match="budget of 10 rules"):
            mine(sensors(2000), target="failure>=1", levels=12, sample=500, max_rules=10)
