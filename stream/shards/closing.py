"""Ends the open alerts that somebody has closed."""

from functools import partial

import orjson

from qarma.core.alerts.alert_states import Outcome
from qarma.core.governance.decision_state import DecisionState
from qarma.state.shard import Shard
from qarma.stream.background import until
from qarma.stream.shards.held import HeldShards


async def end_closed_alerts(held: HeldShards, decided: DecisionState) -> None:
    """A shard that comes later may still have one open, so each new one is looked through too."""

    def has_news(count: int, shards: list[Shard]) -> bool:
        return (len(decided.closed), held.list_owned()) != (count, shards)

    while True:
        shards = held.list_owned()
        for shard in shards:
            _end_in(shard, decided)
        held.outbox_filled.set()
        await until(partial(has_news, len(decided.closed), shards), every=0.1)


def _end_in(shard: Shard, decided: DecisionState) -> None:
    outcome = Outcome()
    for entity in dict.fromkeys(decided.closed.values()):
        for target, states in shard.states.items():
            state = states.get(entity)
            if state and state.alert and orjson.loads(state.alert)["id"] in decided.closed:
                outcome.alerts.append(state.end("closed"))
                outcome.changed.add((target, entity))
    if outcome.changed:
        with shard.transaction() as writes:
            shard.post(outcome, 0.0, writes)
