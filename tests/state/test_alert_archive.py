"""The archive holds one row for each alert, however its messages come."""

import math
from itertools import permutations

import msgspec
import pytest

from qarma.core.alerts.messages import Cause, encode_alert, make_firing, make_resolved
from qarma.core.governance.corrections import Forgotten
from qarma.state.alert_archive import AlertArchive, Message, Progress
from qarma.state.check import Report, check_store
from tests.support.plant import START

FIRING = make_firing("failure", "pump", (START, -1), 0, 1, Cause([], {}))
RESOLVED = make_resolved(FIRING, START + 60)


def send(alert, delay):
    return Message(alert, encode_alert(alert), START + delay)


def list_all(archive):
    rows = list(archive.read_period(0, math.inf))
    assert [row.id for row in rows] == [row.id for row in archive.read_entity("pump")][::-1]
    return rows


@pytest.mark.parametrize("opened", [FIRING.time, msgspec.UNSET], ids=["now", "first release"])
def test_order_and_repeats_change_nothing(database, opened):
    resolved, archive = msgspec.structs.replace(RESOLVED, opened=opened), AlertArchive(database)
    for order in permutations([send(FIRING, 1), send(FIRING, 70), send(resolved, 61)]):
        for message in order:
            archive.add([message], Progress(), {})
        (row,) = list_all(archive)
        assert (row.date, row.sent, row.resolved) == (START, START + 1, START + 60)
        assert archive.find(FIRING.id).message == encode_alert(resolved)
        assert check_store(database, rebuild=True) == Report()
        list(archive.erase("pump", Forgotten(math.inf, None)))


def test_a_forgotten_machine_leaves_nothing_but_its_successor_s_alerts(database):
    archive, cut = AlertArchive(database), Forgotten(START + 100, START + 60)
    later = make_firing("failure", "pump", (START + 200, -1), 0, 1, Cause([], {}))
    archive.add([send(FIRING, 1), send(later, 201)], Progress(), {})
    list(archive.erase("pump", cut))
    archive.add([send(FIRING, 300), send(RESOLVED, 301)], Progress(), {"pump": cut})
    assert [row.id for row in list_all(archive)] == [later.id] and not archive.find(FIRING.id)
