"""The sentences beside a backtest's scores."""

import pytest

from qarma.core.api.backtesting import backtest


@pytest.mark.parametrize(
    ("bound", "sign", "shown"),
    [
        (2 / 3, ">=", "0.666666 (rounded)"),
        (1 / 3, "<=", "0.333334 (rounded)"),
        (-1 / 3, ">=", "-0.333334 (rounded)"),
        (0.1 + 0.2, "<=", "0.3 (rounded)"),
        (12345678.9, ">=", "12345678 (rounded)"),
        (3.91, ">=", "3.91"),
        (0, "<=", "0"),
    ],
)
def test_the_best_single_threshold_is_rounded_outwards_but_not_in_json(bound, sign, shown):
    direction = 1 if sign == ">=" else -1
    events = [{"x": bound + direction * n, "failure": n >= 0} for n in range(-80, 20)]
    result = backtest(events, test=events, target="failure>=1")
    written = f"in training is x {sign} {shown}.".replace("<", "&lt;").replace(">", "&gt;")
    assert written in result._repr_html_()
    condition = result.targets[0]["baselines"]["single_threshold"]["condition"]
    assert condition["min" if sign == ">=" else "max"] == bound
