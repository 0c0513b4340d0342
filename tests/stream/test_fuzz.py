"""No bytes may get past a decoder unchecked: each either refuses them or yields safe arrays."""

import json
import random
import struct
import zlib
from contextlib import closing
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qarma.core import InputError
from qarma.core.alerts.lifecycle import Lifecycle
from qarma.core.alerts.model import Model
from qarma.core.governance.decision_state import DecisionState
from qarma.core.governance.decisions import Adopt, Decision
from qarma.core.governance.effective_rules import find_effective_rules
from qarma.core.governance.kept_sets import KeptSet
from qarma.core.histories.derived.deriving import Derived
from qarma.core.histories.loading import make_histories
from qarma.core.histories.segments import pack_segment, unpack_segment
from qarma.core.learning import learn
from qarma.core.options import Options
from qarma.core.rules.rendering import Renderer
from qarma.state.database import Database
from qarma.state.shard import Shard
from qarma.stream.intake.batching import Batcher
from qarma.stream.intake.vocabulary import Vocabulary
from qarma.stream.kafka.messages import BATCH
from tests.support import plant

OPTIONS = Options.of(**plant.OPTIONS, levels=3)
HISTORIES = make_histories(plant.readings(200), OPTIONS, None, print)


def mutants(packed, count):
    """Damage the body, then mend the checksum, so that the checks behind it are reached."""
    rng = random.Random(0)
    for _ in range(count):
        body = bytearray(packed[9:])
        for _ in range(rng.choice([1, 1, 2, 5])):
            at = rng.randrange(len(body))
            body[at : at + rng.choice([1, 1, 1, 1, 0, 4])] = [
                rng.choice([0, 1, 127, 255, rng.randrange(256)])
            ]
        yield packed[:5] + struct.pack("<I", zlib.crc32(body)) + body


def test_packed_batches(tmp_path):
    accepted, small = 0, HISTORIES.take(np.arange(200) < 6)
    with closing(Database(tmp_path)) as database:
        shard = Shard(database, 0, lambda _: True)
        for mutant in mutants(pack_segment(small), 6000):
            try:
                histories = unpack_segment(mutant)
            except InputError:
                continue
            accepted += 1
            rows, starts = histories.cells.rows, histories.starts
            assert ((rows >= 0) & (rows < len(histories))).all()
            assert starts[0] == 0 and starts[-1] == len(rows) and (np.diff(starts) >= 0).all()
            with shard.transaction() as batch:
                shard.merge(histories, batch, mutant)()
    assert 100 < accepted < 5000


def test_rule_sets():
    accepted = 0
    for mutant in mutants(learn(HISTORIES, OPTIONS).pack(), 4000):
        try:
            model = Model.unpack(mutant)
        except InputError:
            continue
        accepted += 1
        rules = model.rules
        assert rules.terms.max() < len(rules.conditions) and rules.starts[-1] == len(rules.terms)
        assert len(Renderer(rules).objects()) == len(rules)
        Lifecycle(model.alert_sets, 1, OPTIONS).judge(Derived(HISTORIES), {}, 0.0)
    assert 100 < accepted < 3500


def test_decisions():
    model, accepted = learn(HISTORIES, OPTIONS), 0
    for mutant in mutants(Decision("a", 1.0, Adopt("deployed", KeptSet.of(model), 0)).pack(), 1500):
        decided = DecisionState()
        try:
            decided.apply(Decision.unpack(mutant))
        except InputError:
            continue
        accepted += 1
        in_force = find_effective_rules(Model.blank(), decided, OPTIONS.data).model
        Lifecycle(in_force.alert_sets, 1, OPTIONS).judge(Derived(HISTORIES), {}, 0.0)
    assert 50 < accepted < 1400


NAMES = st.sampled_from(["entity", "time", "item", "x", "", " a=b"]) | st.text(st.characters())
JSON = st.recursive(
    st.none()
    | st.booleans()
    | st.floats()
    | st.integers()
    | NAMES
    | st.sampled_from(["1e400", "1/2/3"]),
    lambda inner: st.lists(inner, max_size=4) | st.dictionaries(NAMES, inner, max_size=5),
)
MESSAGES = st.binary() | (JSON | st.dictionaries(NAMES, JSON)).map(
    lambda value: json.dumps(value).encode()
)


@pytest.mark.parametrize("options", [{}, {"history": "1h", "consequent": "exact"}], ids=str)
@settings(max_examples=400, deadline=None, derandomize=True)
@given(value=MESSAGES, key=st.sampled_from([None, b"pump", b"\xff"]))
def test_every_event_is_merged_or_dead_lettered(options, value, key):
    message = SimpleNamespace(topic="t", partition=0, offset=5, key=key, value=value, headers=())
    sent = Batcher(Options.of(**options), 2, Vocabulary(100)).pack([message], 0.0)
    batches = [BATCH.unpack(each.value) for each in sent if each.topic == "shards"]
    letters = [json.loads(each.value) for each in sent if each.topic == "dead-letter"]
    for batch in batches:
        assert np.isfinite(unpack_segment(batch.segment).cells.high).all()
    assert sum(len(batch.rejected) for batch in batches) == 8 * len(letters)
    assert batches or json.loads(value) == []
