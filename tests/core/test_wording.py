"""Rules, values and derived items as a technician reads them."""

import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from qarma.core.governance.typed_rules import parse_rule, resolve_names
from qarma.core.histories.derived.expressions import FUNCTIONS
from qarma.core.rules.rendered import RenderedCondition
from qarma.core.rules.wording import in_words, name_in_words, round_value

FINITE = st.floats(-1e300, 1e300)


def read(text):
    (condition,) = resolve_names(parse_rule(text).clauses, None)
    return condition


@pytest.mark.parametrize(
    ("value", "bounds", "shown"),
    [
        (-0.412381, (), "-0.412"),
        (1234.5678, (), "1,235"),
        (308.64, (None,), "308.6"),
        (7.0, (), "7"),
        (12345678, (), "12,345,678"),
        (-0.0, (), "0"),
        (74.9996, (75,), "74.9996"),
        (75.0004, (math.nextafter(75, 76), 80), "75.0004"),
        (0.412381, (0.412381,), "0.412"),  # as that bound reads
        (math.inf, (1,), "inf"),
    ],
)
def test_a_value_is_rounded(value, bounds, shown):
    assert round_value(value, *bounds) == shown


@given(FINITE.filter(bool), st.floats(1e-15, 1e-2), st.sampled_from([-1, 1]))
def test_a_rounded_value_stays_on_its_side_of_a_bound(bound, gap, side):
    value = bound + side * max(abs(bound) * gap, math.ulp(bound))
    assert side * float(round_value(value, bound).replace(",", "")) > side * bound


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("slope(Flow [l/s], 2d)", "the rise of Flow [l/s] per day over the last 2 days"),
        ("max(`temp-1`, 1h)", "the highest temp-1 in the last hour"),
        ("count(`E-stop`>=1, 7d)", "the count of E-stop>=1 in the last 7 days"),
        ("since(repair, days)", "the time in days since the last repair"),
        ("torque * speed", "torque times speed"),
    ],
)
def test_a_derived_item_reads_as_words(name, words):
    assert name_in_words(name) == words


@pytest.mark.parametrize(
    "name",
    ["Flow [l/s]", "temp-1", "Pump 1 - inlet", "Temp (max)", "Max(C)", "max (C)", "L*a", "("],
)
def test_a_sensor_keeps_its_name(name):
    assert name_in_words(name) == name


def test_every_function_has_words():
    examples = {"VALUE": "x", "FIELD": "x", "EVENT": "x", "MODE": "m", "WINDOW": "2h"}
    for function, (kinds, least) in FUNCTIONS.items():
        for count in range(least, len(kinds) + 1):
            arguments = ", ".join(examples.get(kind.value, "days") for kind in kinds[:count])
            assert "(" not in name_in_words(f"{function}({arguments})")


def test_a_label_is_never_taken_for_an_expression():
    condition = RenderedCondition("t1", "value", 3, label="log(book)")
    assert in_words(condition) == ("log(book)", "is at least 3")


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("x > 75", "is above 75"),
        ("x < 75", "is below 75"),
        ("x > 0", "is above 0"),
        ("x < 0", "is below 0"),
        ("x >= 0", "is at least 0"),
        ("x > 1e+20", "is above 1e+20"),
        ("0.1 < x < 0.3", "is above 0.1 and below 0.3"),
        ("(-5 <= x < 1200)", "is at least -5 and below 1,200"),
        ("x <= -0.412381", "is at most -0.412"),
        ("x >= 1013.25", "is at least 1,013.25"),
        ("2024 <= x <= 2024", "is 2024"),
        ("1.0001234 <= x <= 1.0003456", "is between 1 and 1.0003"),
    ],
)
def test_a_bound_reads_as_it_was_typed(text, said):
    condition = read(text)
    assert (condition.text, in_words(RenderedCondition.of(condition))) == (text, ("x", said))


@given(FINITE, st.sampled_from([">", ">=", "<", "<="]))
def test_any_bound_reads_back(value, sign):
    condition = read(f"x {sign} {value!r}")
    assert read(condition.text) == condition
