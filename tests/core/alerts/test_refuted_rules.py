import pytest

from qarma.core.histories.loading import make_histories
from qarma.core.histories.screening.corrections import AlertSpan, Corrections
from qarma.core.learning import learn
from qarma.core.options import Options


@pytest.mark.parametrize("sample", [None, 3000])
@pytest.mark.parametrize(
    ("course", "stays"),
    [
        ("r" * 30 + "f" * 6, False),
        ("r" * 30 + "f" * 4, True),
        ("r" * 30 + "u" * 6, True),
        ("r" * 30 + "f" * 6 + "r", True),
        ("ru" * 20 + "f" * 6, True),
    ],
)
@pytest.mark.slow
def test_a_run_of_false_answers_beyond_chance_drops_a_rule(course, stays, sample):
    """Each letter is an alert: right, answered as false, or false and unanswered."""
    rows, answered = [], []
    for number, kind in enumerate(course):
        for step in range(200):
            heat = (90 if step in (8, 9) else 50) + (number + step) % 5
            rows.append({"entity": f"p{number % 4}", "time": number * 200 + step, "heat": heat})
            rows[-1]["failure"] = int(step == 9 and kind == "r")
        first = rows[-192]
        span = AlertSpan(first["entity"], "failure >= 1", first["time"], first["time"] + 1)
        answered += [span] * (kind == "f")
    options = Options.of(target="failure>=1", horizon=2, workers=1, sample=sample)
    histories = make_histories(rows, options, None, print)
    first = learn(histories, options)
    corrections = Corrections([], [], [], answered, (0, len(answered)))
    second = learn(histories, options, first, corrections=corrections)
    third = learn(histories, options, second, corrections=corrections)
    assert [len(m.alert_sets[0].rules) for m in (first, second, third)] == [1, stays, stays]
    assert ["chance" in each.reason for each in second.alert_sets[0].changes] == [True] * (
        not stays
    )
    assert not third.alert_sets[0].changes
