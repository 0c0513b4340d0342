"""Which histories count, and as what: against the slow definitions, in memory and in pieces."""

import random

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qarma.core.alerts.scoring.fleet_scores import score_firings
from qarma.core.base.cache import scratch_cache
from qarma.core.datasets import DatasetInMemory, DatasetInPieces
from qarma.core.distributed.coordinator import open_coordinator
from qarma.core.histories.loading import make_histories
from qarma.core.histories.notes import LEFT_OUT, Reason, read_note
from qarma.core.histories.outcomes import Labelled
from qarma.core.histories.pieces.chunked import ChunkedHistories
from qarma.core.histories.pieces.stacking import split
from qarma.core.histories.screening.corrections import (
    NO_CORRECTIONS,
    AlertSpan,
    Corrections,
    Exclusion,
    Withdrawal,
)
from qarma.core.histories.screening.failures import list_failures
from qarma.core.histories.screening.screen import screen
from qarma.core.options import Options
from tests.support import slow_outcomes as slow

SEEDS = st.integers(0, 2**32)


def label(records, corrections=NO_CORRECTIONS, **given):
    options = Options.of(**{"target": "failure>=1"} | given).data
    histories = make_histories(records, options, None, print, strict=False)
    return Labelled(screen(histories, options, corrections), options)


def name_rows(keys):
    return [(keys.entities[e], t) for e, t in zip(keys.entity, keys.time.tolist(), strict=True)]


def describe(labelled):
    (outcomes,), reasons = labelled.outcomes, read_note(labelled.histories, LEFT_OUT)
    described = {}
    for row, key in enumerate(name_rows(labelled.histories.keys)):
        if reasons[row] >= Reason.SETTLING:
            described[key] = Reason(reasons[row]).name.lower()
        elif outcomes.known[row]:
            described[key] = "positive" if outcomes.positive[row] else "healthy"
        else:
            is_excused = outcomes.excused is not None and outcomes.excused[row]
            described[key] = "excused" if is_excused else "unknown"
    return described


def name_failures(labelled):
    entity, time = labelled.outcomes[0].occurrences
    return sorted(name_rows(labelled.histories.keys._replace(entity=entity, time=time)))


def spell(records, corrections=NO_CORRECTIONS, **given):
    """One entity's outcomes, a letter each: + positive, - healthy, ? neither, . idle."""
    described = describe(label(records, corrections, **given))
    letters = {"positive": "+", "healthy": "-", "unknown": "?", "excused": "?"}
    return "".join(letters.get(described[key], ".") for key in sorted(described))


def life(count, **marked):
    """`marked` gives each field its values by time."""
    return [
        {"entity": "a", "time": time, "heat": 1}
        | {f: v[time] for f, v in marked.items() if time in v}
        for time in range(count)
    ]


def draw(seed):
    rng = random.Random(seed)
    given = slow.choose_settings(rng)
    return rng, given, slow.random_records(rng, given)


@settings(max_examples=200, deadline=None)
@given(SEEDS)
def test_outcomes_failures_and_catches_agree_with_their_definitions(seed):
    rng, given, records = draw(seed)
    excluded = [(start := rng.randrange(40), start + rng.randrange(6))] * (rng.random() < 0.3)
    corrections = Corrections([Exclusion([], *period) for period in excluded])
    labelled = label(rng.sample(records * 2, 2 * len(records)), corrections, **given)
    expected, observed, unobserved = slow.label(records, given, excluded)
    (outcomes,), keys, found = labelled.outcomes, labelled.histories.keys, describe(labelled)
    # Whether a history without a reading is also excused makes no difference to anything.
    assert {k: v for k, v in found.items() if (v, expected[k]) != ("excused", "unknown")} == {
        k: v for k, v in expected.items() if (found[k], v) != ("excused", "unknown")
    }
    assert (name_failures(labelled), len(outcomes.unobserved)) == (observed, len(unobserved))

    fired = {key for key in expected if rng.random() < 0.2 and expected[key] not in slow.IDLE}
    fired &= {(r["entity"], r["time"]) for r in records if 0 <= r.get("heat", -1) <= 100}
    flags = np.array([key in fired for key in name_rows(keys)])
    scores = score_firings(keys.entity, keys.time, outcomes, flags, given["horizon"])
    caught = slow.count_caught(expected, observed, fired, given["horizon"])
    assert (scores.failures_caught, scores.failures) == (caught, len(observed))


@settings(max_examples=40, deadline=None)
@given(SEEDS)
def test_pieces_in_any_order_are_labelled_as_one_table_is(seed):
    rng, given, records = draw(seed)
    given = given if rng.random() < 0.6 else {"target": "failure>=1", "horizon": given["horizon"]}
    spans = [AlertSpan(entity, "failure>=1", t := rng.randrange(30), t + 5, 1) for entity in "ab"]
    corrections = rng.choice([NO_CORRECTIONS, Corrections([], [], spans[:1], spans[1:])])
    options = Options.of(**given)
    histories = make_histories(records, options, None, print, strict=False)
    whole = DatasetInMemory(histories, options.data, corrections).label(0)
    parts = split(histories, np.array([rng.randrange(4) for _ in range(len(histories))]), 4)
    with scratch_cache() as cache:
        chunked = ChunkedHistories.of(cache, parts)
        with open_coordinator(chunked, options.data, 1) as coordinator:
            data = DatasetInPieces(coordinator, options, corrections)
            data.derive(None, True)
            pieces = data.label(0)
            drawn = [own.draw() for own in (whole, pieces)]
    for name in ("consequent", "failures", "unobserved"):
        assert getattr(pieces, name) == getattr(whole, name), name
    in_memory, in_pieces = (
        dict(zip(name_rows(known.keys), positive.tolist(), strict=True))
        for known, positive in (own.take_known() for own in drawn)
    )
    assert in_pieces == in_memory


@settings(max_examples=60, deadline=None)
@given(SEEDS)
def test_a_withdrawn_failure_leaves_what_a_corrected_file_gives(seed):
    rng, given, records = draw(seed)
    before = label(records, **given)
    failures = list_failures(before.histories, before.options.target[0], before.options)
    withdrawn = rng.sample(failures, min(len(failures), 2))

    def correct(record):
        is_withdrawn = any(
            w.entity == record["entity"] and w.first <= record["time"] <= w.last for w in withdrawn
        )
        if not (is_withdrawn and "failure" in record):
            return record
        kept = {name: value for name, value in record.items() if name not in ("failure", "end")}
        return kept if slow.is_reading(kept, before.options) else None

    corrected = label(list(filter(None, map(correct, records))), **given)
    after = label(records, Corrections(withdrawn=withdrawn), **given)
    assert (describe(after), name_failures(after)) == (
        describe(corrected),
        name_failures(corrected),
    )


def test_a_state_that_lasts_is_one_failure_and_a_burst_needs_merging():
    down = life(12, failure={3: 1, 4: 1, 5: 1, 7: 1})
    assert spell(down, horizon=2) == "-+++..++--??"
    assert spell(down, horizon=2, merge_failures=2) == "-+++......??"
    assert [len(name_failures(label(down, horizon=2, merge_failures=m))) for m in (0, 2)] == [2, 1]


def test_the_window_that_holds_a_failure_is_not_healthy():
    assert spell(life(12, failure={7: 1}), horizon=4, history=2) == "-++.??"


def test_a_window_runs_only_if_all_its_readings_do_and_keeps_its_valid_ones():
    records = life(12, rpm=dict.fromkeys(range(12), 900) | {3: 0}, heat={0: -9999, 1: 7, 2: 999})
    given = {"running": "rpm>=100", "history": 3, "horizon": 1, "valid": "heat=0..100"}
    assert spell(records, **given) == "-.-?"
    assert spell(records, **given, settle=1) == "-..?"
    (heat,) = label(records, **given).histories.items["heat"]
    assert [own[0] for own in label(records, **given).histories.column(heat)[1:]] == [7, 7]


def test_a_state_that_is_sent_only_when_it_changes_lasts():
    records = life(8, state={2: "Stopped", 5: "RUNNING"}, failure=dict.fromkeys(range(8), 0))
    assert spell(records, running="state=running") == "--...---"
    assert spell(records, running="state=running", settle=2) == "--.....-"


def test_a_failure_without_an_end_is_open_for_a_week_at_most():
    day = 86400
    records = [r | {"time": 1_800_000_000 + r["time"] * day} for r in life(14, failure={2: 1})]
    assert spell(records, horizon="1d", failure_end="end") == "-++.......---?"
    records[6]["end"] = records[4]["time"]
    assert spell(records, horizon="1d", failure_end="end") == "-++..--------?"


def test_the_end_of_an_alarm_that_is_no_failure_does_not_count():
    alarms = [{"entity": "a", "time": 2, "kind": k, "end": e} for k, e in (("fault", 3), ("ok", 7))]
    given = {"target": "kind=fault", "horizon": 1, "failure_end": "end"}
    assert spell(life(9) + alarms, **given) == "-++.----?"


def test_an_entry_in_a_log_is_no_reading():
    log = [{"entity": e, "time": 30, "failure": 1, "remark": e, "cost": 5} for e in "ab"]
    labelled = label(life(5) + log, horizon=3)
    assert not labelled.outcomes[0].positive.any() and len(labelled.outcomes[0].unobserved) == 2


@pytest.mark.parametrize("word", ["none", "None", "No Failure", "OK", "-"])
def test_a_text_that_says_that_all_is_well_is_no_failure(word):
    records = life(4, Failure={0: word, 1: "leak", 2: word, 3: "no flow"})
    assert spell(records, target="Failure") == "-+-+"


def answer(opened, resolved, kind="real_faults", clear=1):
    return Corrections(**{kind: [AlertSpan("a", "failure>=1", opened, resolved, clear)]})


def test_a_real_fault_is_a_failure_on_the_histories_where_its_alert_fired():
    assert spell(life(14), answer(5, 7), horizon=3) == "---??++----???"
    assert name_failures(label(life(14), answer(5, 7), horizon=3, lead=1)) == [("a", 7)]
    assert spell(life(14), answer(5, 8, clear=2), horizon=3) == "---??++----???"
    # Up to a horizon of them; and the rest are no false alarms.
    assert spell(life(14), answer(2, 9), horizon=3) == "--++++???--???"
    assert spell(life(6), answer(4, None, clear=0), horizon=3) == "--??++"
    assert spell(life(6, failure=dict.fromkeys(range(6), 0)), answer(2, 4)) == "--++--"


def test_a_real_fault_that_failed_after_all_counts_once():
    labelled = label(life(14, failure={8: 1}), answer(6, 8), horizon=3)
    assert name_failures(labelled) == [("a", 8)]


def test_a_false_alarm_is_healthy_at_once():
    assert spell(life(8), answer(5, 7, "false_alarms"), horizon=4) == "----?--?"


def test_without_a_horizon_a_withdrawn_failure_is_healthy():
    records = life(4, failure={0: 0, 1: 1, 2: 0, 3: 0})
    assert spell(records, Corrections(withdrawn=[Withdrawal("a", "failure>=1", 1, 1)])) == "----"
