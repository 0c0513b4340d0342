"""Mining in pieces, against the slow miner and against the search over bit vectors."""

import random

import numpy as np
import pandas
import pytest

from qarma.core import BudgetError, mine
from qarma.core.histories.pieces import pile
from qarma.core.mining.tallies import cubes, mining
from tests.core.mining.test_exactness import as_definitions, fast, random_case, records
from tests.support import slow_miner


@pytest.fixture(params=["histograms", "bit vectors"])
def counted(request, monkeypatch):
    """Notes each search that runs on coded pieces."""
    searches, lay_out = [], cubes.lay_out_cubes
    monkeypatch.setattr(pile, "PIECE_HISTORIES", 20)
    monkeypatch.setattr(cubes, "MOST_CUBES", 10**5 * (request.param == "histograms"))
    monkeypatch.setattr(
        mining, "lay_out_cubes", lambda *given: searches.append(1) or lay_out(*given)
    )
    return searches


def test_equals_the_definitions(counted):
    compared = 0
    for seed in range(300):
        histories, least, search, _, _ = random_case(seed)
        rng = random.Random(seed)
        item, values = rng.choice(
            [own for history in histories for own in history if "p" in own[1]]
        )
        targets = [(item, "p", rng.choice([">=", "<=", "="]), values["p"])]
        if len(histories) > 10:
            expected = slow_miner.mine(histories, least, "p", targets=targets, **search)
            found = fast(records(histories), least, search, False, targets, sample=10, workers=1)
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
    monkeypatch.setattr(pile, "PIECE_HISTORIES", 1500)
    frame, options = sensors(30_000), {"target": "failure>=1", "workers": 2, **options}
    whole, sampled = mine(frame, **options), mine(frame, **options, sample=500)
    assert len(counted) == 1 and len(whole) > 100
    assert as_definitions(sampled) == as_definitions(whole) and sampled.notices == whole.notices
    confidences = [rule.confidence for rule in sampled]
    assert confidences == sorted(confidences, reverse=True)


def test_the_budget_of_rules_holds(counted):
    with pytest.raises(BudgetError, match="budget of 10 rules"):
        mine(sensors(2000), target="failure>=1", levels=12, sample=500, max_rules=10)
