"""Messages that are mapped together give the events and dead letters of those mapped alone."""

import json
import math
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from unittest.mock import patch

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qarma.core.events.flat_runs import FlatJsonReader
from qarma.core.options import Options
from qarma.stream.intake import batching, reading
from qarma.stream.intake.batching import Batcher
from qarma.stream.intake.vocabulary import Vocabulary
from tests.support.intake import message

NUMBERS = st.sampled_from([1.5, -2.25, -0.0, 0, 7, True, False, None, 0.1 + 0.2, 2**53 + 1])
WORDS = st.sampled_from(["run", " run ", "stop", "", "N/A", "12.5", "007", "true"])
TIMES = st.sampled_from(
    [5, 5.5, 1767571200123, "2026-01-05T10:00:00Z", "2026-10-25 02:30:00", None]
)
ENTITIES = st.sampled_from(["m", " m", "n", 1, 1.0, None])
ODD = st.sampled_from([float("nan"), 10**400, 2**70, "\ud800", "x" * 1001, [1], {"a": 1}, "soon"])
KEYS = st.sampled_from(["a", "b", "c", " a", "a=run", "", "note", "end", "item", "Time", 'q"'])
BROKEN = st.sampled_from([None, b"", b"[]", b"{", b"5", b'{"a": 1, "a": "run"}', b"\xff"])


@st.composite
def streams(draw):
    kinds = draw(st.dictionaries(KEYS, st.sampled_from([NUMBERS, NUMBERS, WORDS]), max_size=4))
    kinds |= draw(st.fixed_dictionaries({}, optional={"entity": st.just(ENTITIES)}))
    kinds |= draw(st.fixed_dictionaries({}, optional={"time": st.just(TIMES)}))
    pools = {key: draw(st.lists(kind, min_size=1, max_size=3)) for key, kind in kinds.items()}
    rng, odd, broken = draw(st.randoms(use_true_random=True)), draw(ODD | WORDS), draw(BROKEN)

    def make(offset):
        record = {key: rng.choice(pool) for key, pool in pools.items() if rng.random() < 0.9}
        if record and rng.random() < 0.01:
            record[rng.choice(list(record))] = odd
        made = message(broken if rng.random() < 0.005 else record)
        made.offset, made.key = offset, b"k" if rng.random() < 0.99 else None
        return made

    return list(map(make, range(200)))


def pack_all(messages, options, least_together):
    """Returns all that is sent, and how many records were mapped alone."""
    batcher = Batcher(Options.of(**options).data, 2, Vocabulary(12))
    with (
        patch.object(batching, "_LEAST_TOGETHER", least_together),
        patch.object(batching, "_MAPPED_AT_ONCE", 7),
        patch.object(batcher._mapper, "add", wraps=batcher._mapper.add) as add,
    ):
        sent = [batcher.pack(messages[n : n + 40], 2e9) for n in range(0, len(messages), 40)]
    return sent, add.call_count


def check(messages, **options):
    """Records that had to be decoded first, as Avro's are, are mapped together too."""
    expected, _ = pack_all(messages, options, math.inf)
    sent, alone = pack_all(messages, options, 1)
    with patch.object(FlatJsonReader, "read", return_value=None):
        decoded, decoded_alone = pack_all(messages, options, 1)
    assert sent == decoded == expected
    return max(alone, decoded_alone)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"ignore": "note", "target": "c", "failure_end": "end", "timezone": "Europe/Berlin"},
        {"entity": ["b", "entity"], "history": "1h", "fixed": "c"},
        {"target": "a=7"},
    ],
    ids=str,
)
@settings(max_examples=40, deadline=None, derandomize=True)
@given(messages=streams())
def test_both_ways_agree(options, messages):
    check(messages, **options)


def test_ordinary_readings_are_mapped_together():
    messages = []
    for n in range(400):
        record = {"time": f"2026-10-25 02:{n % 60:02}:00", "heat": [1.5, 2, None][n % 3]}
        record |= {"state": ["run", "stop"][n % 2], f"s{n % 2}": n, "note": str(n)}
        messages.append(message(json.dumps(record).encode(), key=b"pump"))
        messages[-1].offset = n
    assert check(messages, ignore="note", timezone="Europe/Berlin") <= 14


@pytest.mark.parametrize(
    "odd",
    [Decimal("1.25"), datetime(2026, 1, 5, tzinfo=UTC), date(2026, 1, 5), b"x", math.inf, (1, 2)],
    ids=repr,
)
@pytest.mark.parametrize("field", ["time", "heat", "state", "entity"])
def test_values_that_only_schemas_give_are_mapped_alike(field, odd):
    start, messages = datetime(2026, 1, 5, tzinfo=UTC), [message({}) for _ in range(160)]
    records = [
        {"entity": "pump", "time": start + timedelta(minutes=n), "heat": n / 4, "state": "run"}
        for n in range(len(messages))
    ]
    records[100][field] = odd
    for offset, own in enumerate(messages):
        own.offset, own.value = offset, b"%d" % offset
    with patch.object(reading, "parse_json", lambda text: records[int(text)]):
        assert check(messages) <= 28


def test_messages_with_many_records_are_read_only_when_their_turn_comes():
    messages = [message([{"heat": 1}, {"heat": 2}], key=b"pump") for _ in range(40)]
    for offset, own in enumerate(messages):
        own.offset = offset
    batcher, ahead = Batcher(Options().data, 1, Vocabulary(9)), []
    with (
        patch.object(reading, "parse_json", wraps=reading.parse_json) as parse,
        patch.object(batcher._mapper, "add", lambda *_: ahead.append(parse.call_count)),
    ):
        batcher.pack(messages, 2e9)
    assert ahead == [n for n in range(1, 41) for _ in range(2)]


@pytest.mark.parametrize("untimed", [{"size": -1}, {"item": "tea", "size": 2}], ids=str)
def test_an_event_that_fits_no_window_is_a_dead_letter_and_stops_no_other(untimed):
    options = Options.of(history="1h", fixed="size", valid="size=0..9").data
    messages = [message(own, key=b"pump") for own in ({"time": 5, "heat": 1}, [untimed] * 50)]
    messages[1].offset, messages[0].offset = 1, 0
    letter, batch, _ = Batcher(options, 1, Vocabulary(9)).pack(messages, 2e9)
    assert (letter.topic, batch.topic) == ("dead-letter", "shards")
    assert json.loads(letter.value)["offset"] == 1 and b"no time" in letter.value
