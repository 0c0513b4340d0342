"""Runs the kernels once on toy data, so that they are compiled before anybody waits for them."""

from dataclasses import replace

import numpy as np

from qarma.core.alerts.evaluator import AlertEvaluator
from qarma.core.alerts.lifecycle import Lifecycle
from qarma.core.alerts.lying_sensors import SensorChecks
from qarma.core.alerts.risk.model import Sum
from qarma.core.alerts.scoring.fleet_scores import find_false_visits
from qarma.core.alerts.selection.boosting import Booster
from qarma.core.alerts.selection.judging import rate_cuts
from qarma.core.alerts.silence import Pulses
from qarma.core.backtesting import backtest
from qarma.core.base.arrays import offsets
from qarma.core.datasets import DatasetInMemory
from qarma.core.generators.baskets import draw_purchases
from qarma.core.histories.derived.deriving import Derived
from qarma.core.histories.derived.packed_tails import compile_tail_kernels
from qarma.core.histories.loading import make_histories
from qarma.core.histories.pieces.stacking import split, stack
from qarma.core.histories.segments import pack_segment, unpack_segment
from qarma.core.histories.table import Histories
from qarma.core.learning import learn
from qarma.core.options import Options
from qarma.core.rules.arrays import Consequent, RuleArrays
from qarma.core.rules.conditions import Condition
from qarma.state.records import compile_record_kernels

_OPTIONS = Options.of(target="y>=1", workers=1)


def _make_toy_histories() -> Histories:
    return make_histories([{"x": n, "y": n > 30} for n in range(40)], _OPTIONS, None, print)


def compile_agent_kernels() -> None:
    toy = unpack_segment(pack_segment(_make_toy_histories()))
    compile_record_kernels(toy)
    compile_tail_kernels()
    one = np.ones(1, np.int32)
    consequents = [Consequent(Condition("y"), 1, 1, -1)]
    rule = RuleArrays(
        [Condition("x")], np.zeros((1, 2)), consequents, offsets(one), one - 1, one - 1, one, one
    )
    _ = AlertEvaluator(rule, generalize=False).view(Derived(toy)).is_near
    Sum(0.0, [], []).add_up(np.zeros((0, 1)))


def compile_silence_kernels() -> None:
    Pulses(["x"], _OPTIONS).add(toy := _make_toy_histories())
    SensorChecks(["x"], _OPTIONS).add(toy, np.zeros(len(toy), np.bool_))


def compile_window_kernels() -> None:
    options = Options.of(derive="drift(x, 2, 2) + change(x, 1)").data
    toy = make_histories([{"entity": 1, "time": 1, "x": 1}], options, None, print)
    DatasetInMemory(toy, options).derive()


def compile_unusual_kernels() -> None:
    options = Options.of(unusual=True, workers=1)
    toy = make_histories([{"x": n * n % 97} for n in range(200)], options, None, print)
    _ = learn(toy, options).plan_firing().slots


def compile_learning_kernels() -> None:
    toy = _make_toy_histories()
    Lifecycle(learn(toy, _OPTIONS).alert_sets, 1, _OPTIONS).judge(Derived(toy), {}, 0.0)
    compile_silence_kernels()
    Booster(1, 1.0, 1, 1.0).fit(table := np.eye(2), table[0] > 0, np.ones(2)).rate(table)
    rate_cuts(np.zeros(2, np.uint8), table[0], table[1], 1.0)
    find_false_visits(toy.keys.entity, np.zeros(len(toy)), 1.0)


def compile_piece_kernels() -> None:
    toy = _make_toy_histories()
    backtest(toy, toy, replace(_OPTIONS, sample=30))
    stack(split(toy, np.arange(len(toy)) % 2, 2))


def compile_basket_kernels() -> None:
    purchases = np.column_stack(draw_purchases(baskets=4000, items=1500, mean_size=5))
    options = Options.of(support=0.002, workers=1)
    for names in (["entity", "item"], ["entity", "item", "quantity"]):
        learn(make_histories(purchases[:, : len(names)], options, names, print), options)
