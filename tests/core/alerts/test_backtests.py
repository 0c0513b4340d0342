"""Splits, folds, and what a backtest says of them."""

from qarma.core.alerts.backtest import split
from qarma.core.histories.loading import make_histories
from qarma.core.learning import backtest
from qarma.core.options import Options
from tests.support import plant


def prepared(events, **options):
    options = Options.of(**options)
    return make_histories(events, options, None, print), options


def test_failures_caught_warning_times_and_false_alerts():
    def life(entity, end, worn_from, fails):
        readings = [
            {"entity": entity, "time": t, "wear": 9 * (t in worn_from)} for t in range(end + 1)
        ]
        return readings + [{"entity": entity, "time": end, "failure": 1}] * fails

    train = [event for n in range(6) for event in life(n, 40, range(35, 41), True)]
    test = life("early", 50, range(42, 51), True) + life("missed", 50, [], True)
    test += life("false", 100, [10, 11], False) + life("open", 50, [49, 50], False)
    train, options = prepared(train, target="failure>=1", horizon=5)
    (result,) = backtest(train, prepared(test)[0], options).targets
    assert (result["failures"], result["failures_caught"], result["warning_times"]) == (2, 1, [8])
    assert (result["alerts"], result["false_alerts"]) == (3, 1)
    assert result["false_alerts_per_entity_and_period"] == 100 / 250
    assert [result[name] for name in ("tp", "fp", "fn", "unknown")] == [6, 5, 6, 10]


def test_splits_keep_the_future_and_entities_apart():
    histories, _ = prepared(plant.readings(200))
    train, test = split(histories, None, 0.3, None)
    assert train.keys.time.max() < test.keys.time.min() and len(test) == 60
    train, test = split(histories, "entity", 0.3, None)
    assert not set(train.keys.entities) & set(test.keys.entities) and len(test) == 60
