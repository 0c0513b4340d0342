"""What is sent when, on a clock of the test's own."""

import random
from types import SimpleNamespace

import pytest
from msgspec.structs import replace

from qarma.core.alerts.messages import Cause, Forecast, encode_alert, make_firing, make_resolved
from qarma.stream.destinations.backlog import Backlog
from qarma.stream.destinations.catalog import Destination
from qarma.stream.destinations.ledgers import match_ledgers
from qarma.stream.destinations.marks import Marks
from qarma.stream.destinations.parcels import Parcel, judge_status, read_retry_after
from qarma.stream.destinations.sorting import Sorter
from qarma.stream.destinations.storms import Storms
from qarma.stream.routing import OF_ALERTS, Route

DAY, NOW = 86400, 1_800_000_000


def deliver(entities, answer, seconds):
    """Returns the parcels' numbers that were taken and set aside, and how many requests it took."""
    backlog, taken, aside, requests, now = Backlog(), [], [], 0, 0.0
    for number, entity in enumerate(entities):
        backlog.add(Parcel("firing", entity, str(number)))
    while len(backlog) and now < seconds:
        if not (parcels := backlog.choose(now)):
            now += 1
            continue
        requests, number = requests + 1, int(parcels[0].mark)
        if (status := answer(number, now)) == 200:
            taken.append(number)
            refused = backlog.note_taken(parcels)
        else:
            refused = backlog.note_failure(parcels, judge_status(status, None), now)
        aside += [int(parcel.mark) for parcel, _ in refused]
    return taken, aside, requests


@pytest.mark.parametrize("status", [301, 401, 403, 404, 429, 500, 502, 503])
@pytest.mark.parametrize("machines", [1, 40])
def test_a_destination_that_fails_for_a_day_loses_nothing(status, machines):
    entities = [f"pump-{number % machines}" for number in range(200)]
    taken, aside, requests = deliver(entities, lambda _, t: status if t < DAY else 200, DAY + 400)
    assert (sorted(taken), aside) == (list(range(200)), [])
    for first in range(machines):
        own = [number for number in taken if number % machines == first]
        assert own == sorted(own)
    assert requests < DAY / 10


def test_a_wrong_key_that_is_answered_with_400_sets_only_three_aside():
    taken, aside, _ = deliver(map(str, range(100)), lambda _, t: 400 if t < 600 else 200, DAY)
    assert (len(taken), aside) == (97, [0, 1, 2])


def test_a_message_that_always_crashes_the_server_is_given_up_at_last():
    taken, aside, _ = deliver("aab", lambda number, _: 200 if number else 500, 3 * DAY)
    assert (taken, aside) == ([2, 1], [0])


def test_a_flaky_destination_loses_nothing():
    rng = random.Random(0)
    entities = [f"pump-{number % 20}" for number in range(1000)]
    taken, aside, _ = deliver(entities, lambda *_: rng.choice([200, 200, 500, 502]), DAY)
    assert (len(taken), aside) == (1000, [])


@pytest.mark.parametrize("status", [400, 403, 404, 410, 422])
@pytest.mark.parametrize("entities", ["aaaaa", "abcde", "aabab"])
def test_refused_messages_are_set_aside_and_the_rest_go(status, entities):
    taken, aside, _ = deliver(entities, lambda number, _: status if number < 2 else 200, 300)
    assert (sorted(taken), sorted(aside)) == ([2, 3, 4], [0, 1])


def test_a_message_that_crashes_the_server_delays_no_other_machine():
    taken, aside, _ = deliver("abcdefg", lambda number, _: 200 if number else 500, seconds=3)
    assert (taken, aside) == ([1, 2, 3, 4, 5, 6], [])


def test_retry_after_may_be_a_date_or_nonsense():
    assert read_retry_after("120") == 120
    assert read_retry_after("Fri, 31 Dec 9999 23:59:59 GMT") == DAY
    assert {read_retry_after(h) for h in (None, "", "soon", "nan", "-5", "Thu, 01 Jan 1970")} == {0}


def tell(arrivals):
    """How many alerts each message to a person has, and when it goes."""
    storms, waiting, sent = Storms(), 0, []
    for now in range(max(arrivals) + 100):
        for _ in range(arrivals.count(now)):
            storms.note_news(now, waiting)
            waiting += 1
        while waiting and (how := storms.choose(now, waiting)) != "wait":
            sent.append((now, waiting if how == "summary" else 1))
            waiting -= sent[-1][1]
            storms.note_sent(now)
    return sent


def test_storms_are_summarised_and_lone_alerts_are_not_held_back():
    assert tell([0, 0, 0, 500]) == [(2, 1)] * 3 + [(502, 1)]
    assert tell([*[0] * 5, *[1] * 200, *[4] * 50, 20]) == [(9, 255), (22, 1)]
    slow = tell(list(range(0, 1800, 3)))
    assert sum(count for _, count in slow) == 600 and len(slow) < 70


def sort(alerts, arrived=NOW, window=0, **route):
    routes = [Route(about=OF_ALERTS, **route)]
    sorter = Sorter(
        Destination("", "", SimpleNamespace(takes="one"), routes, DAY), Marks({}), window
    )
    return [
        sorter.admit(Parcel(own.status, own.entity, own.id, encode_alert(own), arrived=arrived))
        for own in alerts
    ]


def alert(time=NOW, risk=None, entity="pump-1", target="failure>=1"):
    return make_firing(target, entity, (time, -1), 0, 1, Cause([], {}), Forecast(risk=risk))


def test_routes_choose_by_target_entity_and_risk():
    assert sort([alert(risk=r) for r in (0.29, 0.3, None)], min_risk=0.3) == [False, True, True]
    assert sort([alert(), alert(target="unusual")], target="Failure >= 1") == [True, False]
    named = [alert(entity=name) for name in ("Pump-12", "fan [3]", "fan 3x", "fan-1")]
    assert sort(named, entity=["pump-*", "fan [3]"]) == [True, True, False, False]


def test_age_goes_by_arrival_and_an_end_follows_its_alert():
    old, fresh = alert(NOW - 2 * DAY), alert(NOW - 100)
    assert sort([old, make_resolved(old, NOW)]) == [False, False]
    assert sort([fresh, make_resolved(fresh, NOW - 9 * DAY, "closed")]) == [True, True]
    assert sort([old], arrived=NOW - 2 * DAY + 5) == sort([old], window=1.5 * DAY) == [True]
    assert sort([alert(None), alert(212.0)]) == [True, True]
    assert sort([make_resolved(fresh, NOW)]) == [False]  # it opened before the destination


def test_a_ledger_follows_its_destination_through_changed_settings():
    def restart(stored, *addresses, now=NOW):
        hashes = [(address.encode(), address[:1].encode()) for address in addresses]
        keys, changes = match_ledgers(hashes, stored, {0: now}, now)
        after = stored | {change.destination: change.ledger for change in changes}
        after = {key: ledger for key, ledger in after.items() if ledger}
        return after, [after[key].read_to[0] for key in keys]

    stored, _ = restart({}, "a/1", "a/2", "b/1")
    stored = {key: replace(own, read_to={0: n}) for n, (key, own) in enumerate(stored.items())}
    assert restart(stored, "b/1", "a/2", "a/1", "a/3")[1] == [2, 1, 0, NOW]
    assert restart(stored, "a/1", "a/new password", "c/1")[1] == [0, 1, NOW]
    assert restart(stored, "a/which of the two")[1] == [NOW]
    without, _ = restart(stored)
    assert restart(without, "a/1", "b/2")[1] == [0, NOW]
    assert restart(without, "a/1", now=NOW + 2 * DAY)[1] == [NOW + 2 * DAY]
    assert restart(without, now=NOW + 2 * DAY)[0] == {}
