"""The corrections that change what a shard stores. Each may be carried out any number of times."""

from collections.abc import Iterator, Mapping

import numpy as np

from qarma.core.alerts.alert_states import Outcome
from qarma.core.base.arrays import Flags
from qarma.core.events.mapped import FAILURE_END, Events
from qarma.core.governance.corrections import Forgotten, RecordFailure
from qarma.core.histories.grouping import find_first_arrivals, group
from qarma.core.histories.options import DataOptions
from qarma.core.histories.run_to_failure import make_failure
from qarma.core.histories.table import Histories
from qarma.core.histories.targets import parse_target
from qarma.state import keys
from qarma.state.records import Records
from qarma.state.shard import CHECKPOINT_DUE, Shard

_RECORDS_AT_ONCE = 4096


def add_failure(
    shard: Shard, act: RecordFailure, decided_at: float, options: DataOptions
) -> Histories:
    """Merge it as if an event had told of it. Returns that event's history."""
    cells = [make_failure(parse_target(act.target))]
    cells += [] if act.end is None else [(FAILURE_END, act.end)]
    columns, values = zip(*cells, strict=True)
    zero, order = np.zeros(1, np.int32), np.arange(len(cells))
    run = list(columns), order * 0, order, np.array(values)
    event = Events.from_runs([act.entity], zero, np.array([act.time]), zero, zero > 0, [run])
    news = group(event, options, arrived=decided_at)
    with shard.transaction() as batch:
        shard.merge(news, batch)
    return news


def find_forgotten(histories: Histories, forgotten: Mapping[str, Forgotten]) -> Flags:
    own, found = histories.keys, np.zeros(len(histories), np.bool_)
    for code, name in enumerate(own.entities) if forgotten else ():
        if (cut := forgotten.get(name)) is not None:
            is_gone = find_first_arrivals(histories) <= cut.arrived
            is_gone |= cut.until is not None and ~(own.time > cut.until)
            found |= is_gone & (own.entity == code)
    return found


def erase(shard: Shard, entity: str, cut: Forgotten) -> Iterator[int]:
    """It often yields how many histories went, and the shard may then change."""
    prefix, blocks = keys.named(shard.number, keys.HISTORY, entity), set[int]()
    for count, (_, record) in enumerate(shard.database.scan(prefix), 1):
        blocks.add(Records.block_of(record))
        if not count % _RECORDS_AT_ONCE:
            yield 0
    for number in sorted(blocks):
        histories = shard.bitmaps.read(number)
        if (is_gone := find_forgotten(histories, {entity: cut})).any():
            with shard.transaction() as batch:
                shard.delete(number, histories, is_gone, batch)
                shard.progress.leaders.pop(entity, None)
                shard.progress.written_since = CHECKPOINT_DUE  # which trims the topics
        yield int(is_gone.sum())
    _end_alerts(shard, entity, cut)


def _end_alerts(shard: Shard, entity: str, cut: Forgotten) -> None:
    """A new machine may have taken the name, and then its states stay."""
    is_gone, outcome = shard.read_latest(entity, 1) is None, Outcome()
    states = {target: own[entity] for target, own in shard.states.items() if entity in own}
    for target, state in states.items():
        if state.alert and state.opened_at <= cut.arrived:
            outcome.alerts.append(state.end("forgotten"))
            outcome.changed.add((target, entity))
    with shard.transaction() as batch:
        shard.post(outcome, 0.0, batch)
        for target in (target for target in states if is_gone and not states[target].alert):
            shard.forget_state(target, entity, batch)
