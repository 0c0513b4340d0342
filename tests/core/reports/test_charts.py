"""The layout of timelines, on awkward data."""

import re

import pytest

from qarma.core.alerts.timelines import make_timeline
from qarma.core.histories.loading import make_histories
from qarma.core.histories.options import DataOptions
from qarma.core.reports.charts import lay_out
from qarma.core.reports.html import environment
from qarma.core.rules.rendered import RenderedCondition, RenderedRule
from tests.support.plant import START

CONDITIONS = [RenderedCondition("heat", "value", min=70), RenderedCondition("mode=<b>")]
RULE = RenderedRule("", "", CONDITIONS, RenderedCondition("failure"), 0, 0, *[None] * 5)


def draw(events):
    options = DataOptions(target="failure")
    histories = make_histories([{"entity": 1} | e for e in events], options, None, print)
    chart = lay_out(make_timeline(histories, options, ["failure"], [[RULE]], []), 6)
    html = environment().get_template("timeline.html").module.timeline(chart, {})
    assert not re.search(r"\b(nan|inf)\b|mode=<b>", html)
    return chart


def test_thinning_keeps_a_spike_and_a_gap_breaks_the_line():
    times = [*range(2500), *range(4000, 6500)]
    (heat, _) = draw([{"time": START + n, "heat": 99 if n == 777 else n % 9} for n in times]).panels
    heights = [float(y) for y in re.findall(r" ([\d.]+)", heat.path)]
    assert len(heights) <= 600 and heat.path.count("M") == 2
    assert sum(height < heat.bounds[0].place for height in heights) == 1


def test_histories_without_times_are_drawn_in_their_order():
    chart = draw([{"heat": 9}, {"heat": 80, "mode": "<b>", "failure": 1}, {"heat": 75}])
    heat, mode = chart.panels
    assert [x for x, _ in heat.firings] == [chart.failures[0].place] == [50]
    assert mode.firings == [(50, 50)] and "without times" in chart.period


@pytest.mark.parametrize("values", [[70], [70, 70], [1e308, -1e308], [70, 70 + 1e-14], [None]])
@pytest.mark.parametrize("step", [0.001, 1, 4e7])
def test_every_mark_stays_inside(values, step):
    events = [{"time": START + step * n, "heat": heat, "load": 1} for n, heat in enumerate(values)]
    chart = draw(events)
    heat = chart.panels[0]
    places = [mark.place for mark in (*chart.ticks, *heat.ticks, *heat.bounds)]
    assert all(0 <= place <= 100 for place in [*places, *(at for dot in heat.dots for at in dot)])
    assert len(heat.dots) == len([value for value in values if value is not None])
