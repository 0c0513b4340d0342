"""Remines that keep their counts, against mining from scratch."""

import random
import shutil
import tempfile
from collections import deque
from contextlib import ExitStack, closing
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, rule

from qarma.core import datasets
from qarma.core.alerts.discovery import choosing
from qarma.core.alerts.fingerprints import TrainingFingerprint
from qarma.core.alerts.model import Model
from qarma.core.alerts.population import WholePopulation
from qarma.core.alerts.selection.bounds import list_antecedents
from qarma.core.base.cache import Cache
from qarma.core.base.option_sets import duration
from qarma.core.distributed import wire
from qarma.core.distributed.catalogue import read_question
from qarma.core.distributed.coordinator import Coordinator, ask_here
from qarma.core.distributed.partition import Partition
from qarma.core.distributed.questions import Sweep
from qarma.core.histories.derived.constants import Derivation
from qarma.core.histories.loading import make_histories
from qarma.core.histories.outcomes import Labelled
from qarma.core.histories.pieces import chunked
from qarma.core.histories.table import Histories
from qarma.core.learning import learn
from qarma.core.options import Options
from qarma.state import bitmaps, mirror
from qarma.state import snapshot as snapshots
from qarma.state.database import Database
from qarma.state.retention import Expiry
from qarma.state.shard import Shard
from qarma.state.snapshot import Snapshot, packed_blocks, unpack_block
from tests.support import from_scratch
from tests.support.tables import as_dictionaries

START, SHARDS = 1_700_000_000, 2
SETTINGS = [
    {},
    {"levels": 3, "keep": "widest"},
    {"levels": "all", "horizon": "3s"},
    {"history": "2s", "horizon": "4s", "confidence": 0.6},
    {"derive": ["change(heat, 2s)", "excess(shake, mode)"], "horizon": "2s", "levels": 4},
    {"hold": "shake", "target": ["failure>=1", "mode=hot"], "bounds": "lower"},
]
SEEDS = st.integers(0, 10**6)


def ask_by_wire(partition):
    """As another worker would be asked."""

    line = deque()  # as on a socket, what was not read comes before the next answers

    def ask(question):
        line.extend([*map(wire.pack, read_question(wire.pack(question)).answer(partition)), None])
        return (wire.unpack(answer, question.schema) for answer in iter(line.popleft, None))

    return ask


class Worker:
    """One shard, with a data folder of its own."""

    def __init__(self, folder):
        self.folder = folder
        self.open()

    def open(self):
        self.database = Database(self.folder)
        self.shard = Shard(self.database, 0, lambda _: True)

    def open_partition(self, options):
        cache = Cache(mirror.locate_cache(self.folder))
        with closing(Snapshot(self.folder)) as snapshot:
            listing = list(filter(None, mirror.list_pieces(self.shard, cache, snapshot)))
            snapshot.file.flush()
            return Partition(
                mirror.open_chunked(cache, listing, snapshot.file.fileno(), 1), options.data, 1
            )


class Fleet:
    def __init__(self, **options):
        self.patches = pytest.MonkeyPatch()
        self.patches.setattr(bitmaps, "BLOCK_HISTORIES", 12)
        self.patches.setattr(mirror, "BLOCKS_IN_A_PIECE", 2)
        self.patches.setattr(chunked, "PIECE_HISTORIES", 16)
        self.patches.setattr(chunked, "CELLS_AT_ONCE", 300)
        self.options = Options.of(**{"target": "failure>=1", "sample": 40, "workers": 1} | options)
        self.folder, self.events, self.model = Path(tempfile.mkdtemp()), [], None
        self.workers = [Worker(self.folder / str(number)) for number in range(SHARDS)]
        self.now = START

    def close(self):
        for worker in self.workers:
            worker.database.close()
        shutil.rmtree(self.folder)
        self.patches.undo()

    def send(self, events):
        for number, worker in enumerate(self.workers):
            if own := [event for event in events if event["entity"] % SHARDS == number]:
                histories = make_histories(own, self.options, None, print, strict=False)
                with worker.shard.transaction() as batch:
                    worker.shard.merge(histories, batch)

    def run(self, seed, seconds, blamed="heat"):
        rng, events = random.Random(seed), []
        for _ in range(seconds):
            self.now += 1
            for entity in rng.sample(range(6), 5):
                values = {name: rng.randrange(12) for name in ("heat", "shake", "load")}
                fails = values[blamed] + values["shake"] + rng.randrange(4) > 20
                values |= {"failure": fails, "mode": rng.choice(["hot", "cold", "cold", "cold"])}
                kept = {name: value for name, value in values.items() if rng.random() < 0.93}
                events.append({"entity": entity, "time": self.now, "load": 0, **kept})
        self.events += events
        self.send(events)

    def learn(self):
        with ExitStack() as opened:
            leader, other = (
                opened.enter_context(w.open_partition(self.options)) for w in self.workers
            )
            coordinator = Coordinator([ask_here(leader), ask_by_wire(other)], leader.raw.cache)
            self.model = Model.unpack(learn(coordinator, self.options, self.model).pack())
            coordinator.ask(Sweep())
        return self.model

    def remine(self):
        self.learn()
        self.check()
        return self.model

    def check(self):
        model, options = self.model, self.options
        blocks = [block for worker in self.workers for block in packed_blocks(worker.shard)]
        histories = Histories.concat(map(unpack_block, blocks))
        assert model.summary.histories == len(histories)
        labelled, expected = from_scratch.label(histories, options, model.derivation), {}
        if model.fingerprints and options.levels == "auto":
            for number, own in enumerate(model.fingerprints):
                if own.grid:
                    rules = from_scratch.mine_at_levels(labelled, options, number, own.grid)
                    expected |= from_scratch.describe(rules)
                assert own.grid or not labelled.outcomes[number].positive.any()
        else:
            expected = from_scratch.describe(from_scratch.mine_everything(labelled, options))
        assert from_scratch.describe(model.rules) == expected
        for alert_set in model.alert_sets:
            whole = WholePopulation(labelled, alert_set.number)
            assert (alert_set.positives, alert_set.histories) == whole.consequent[1:3]
            assert alert_set.evidence == whole.count_evidence(alert_set.rules)
            # A rule that no stored failure bears out keeps the counts that it had.
            counted = whole.count(list_antecedents(alert_set.rules))
            is_borne_out = np.flatnonzero(counted.count)
            assert len(is_borne_out) == len(counted) or alert_set.message
            assert from_scratch.describe(alert_set.rules.take(is_borne_out)) == (
                from_scratch.describe(counted.take(is_borne_out))
            )


def holds_if_it_has_levels(fingerprint, *now, holds=TrainingFingerprint.holds_for):
    """One that was made without a failure has no levels to keep, and is judged as ever."""
    return fingerprint.sketches.positives > 0 or holds(fingerprint, *now)


class RemineMachine(RuleBasedStateMachine):
    fleet = None

    @initialize(options=st.sampled_from(SETTINGS), seed=SEEDS, keeps_levels=st.booleans())
    def start(self, options, seed, keeps_levels):
        self.fleet = Fleet(**options)
        if keeps_levels:  # so that old counts meet changes of any size
            self.fleet.patches.setattr(TrainingFingerprint, "holds_for", holds_if_it_has_levels)
        self.fleet.run(seed, 30)
        self.fleet.remine()

    def teardown(self):
        if self.fleet:
            with closing(self.fleet):
                self.fleet.remine()

    @rule(seed=SEEDS, seconds=st.integers(1, 20), blamed=st.sampled_from(["heat", "load"]))
    def add(self, seed, seconds, blamed):
        self.fleet.run(seed, seconds, blamed)

    @rule(seed=SEEDS)
    def repeat(self, seed):
        self.fleet.send(random.Random(seed).sample(self.fleet.events, 20))

    @rule(seed=SEEDS, count=st.integers(1, 25), late=st.sampled_from([0, 0.5]))
    def relabel(self, seed, count, late):
        """A failure is reported afterwards: at a reading's time, or between two."""
        chosen = random.Random(seed).sample(self.fleet.events, count)
        self.fleet.send(
            [{"entity": e["entity"], "time": e["time"] + late, "failure": 1} for e in chosen]
        )

    @rule(seconds=st.integers(5, 40))
    def expire(self, seconds):
        fleet = self.fleet
        for shard in (worker.shard for worker in fleet.workers):
            list(Expiry(shard, duration(f"{seconds}s"), fleet.options).expire(fleet.now, 2e9))

    @rule(number=st.integers(0, SHARDS - 1))
    def restart(self, number):
        self.fleet.workers[number].database.close()
        self.fleet.workers[number].open()

    @rule(number=st.integers(0, SHARDS - 1))
    def drop_the_cache(self, number):
        shutil.rmtree(mirror.locate_cache(self.fleet.workers[number].folder), ignore_errors=True)

    @rule()
    def move_the_lead(self):
        self.fleet.workers.reverse()
        self.fleet.remine()
        self.fleet.workers.reverse()

    @rule()
    def learn(self):
        self.fleet.remine()


TestRemines = pytest.mark.slow(RemineMachine.TestCase)
TestRemines.settings = settings(
    max_examples=30, stateful_step_count=10, deadline=None, suppress_health_check=list(HealthCheck)
)


@pytest.mark.parametrize("keeps_levels", [False, True])
def test_levels_are_chosen_again_when_failures_return_after_all_had_expired(keeps_levels):
    steps = RemineMachine()
    steps.start({}, 384, keeps_levels)
    with closing(steps.fleet) as fleet:
        steps.expire(5)
        steps.repeat(0)  # healthy readings only, enough for a fingerprint
        steps.repeat(1639)
        steps.expire(30)
        (without,) = fleet.remine().fingerprints
        assert without.rules and not without.sketches.positives and not without.grid
        steps.repeat(84)
        (again,) = fleet.remine().fingerprints
        assert again.sketches.positives and again.grid


def test_a_large_snapshot_is_derived_some_entities_at_a_time():
    with closing(Fleet(derive="change(heat, 2s)")) as fleet, ExitStack() as files:
        fleet.patches.setattr(snapshots, "_BYTES_AT_ONCE", 0)
        fleet.run(0, 100)
        blocks, sizes = list(packed_blocks(fleet.workers[0].shard)), []
        snapshot = files.enter_context(closing(Snapshot(fleet.folder)))
        snapshot.file.writelines(map(snapshots.framed, blocks))
        snapshot.file.flush()
        snapshot.end_shard()

        def derive(histories):
            sizes.append(len(histories))
            return from_scratch.label(histories, fleet.options, Derivation()).histories

        derived = files.enter_context(closing(snapshot.transform(derive)))
        found = Histories.concat(snapshots.read_snapshot(derived.file.fileno()))
        assert max(sizes) < len(found)
        whole = derive(Histories.concat(map(unpack_block, blocks)))
        assert as_dictionaries(found) == as_dictionaries(whole)


def test_a_little_more_reuses_the_counts_and_keeps_the_alert_rules():
    with closing(Fleet(sample=500)) as fleet:
        fleet.run(0, 400)
        first = fleet.remine()
        fleet.run(1, 4)
        second = fleet.remine()
        assert first.summary.usage.reused == 0 and second.summary.usage.reused > 0.95
        assert (
            second.fingerprints == first.fingerprints
            and second.summary.histories > first.summary.histories
        )
        assert list(second.alert_sets[0].rules.ids) == list(first.alert_sets[0].rules.ids) != []

        # Without the cache, the same remine is only slower.
        fleet.model = first
        for worker in fleet.workers:
            shutil.rmtree(mirror.locate_cache(worker.folder))
        third = fleet.remine()
        assert third.summary.usage.reused == 0
        assert np.array_equal(third.rules.ids, second.rules.ids)


def test_items_are_looked_for_again_only_when_the_rules_are_chosen_again():
    with closing(Fleet(sample=500, derive="auto")) as fleet:
        searches = []

        def search(*given):
            searches.append(given)
            return None, Derivation(["mean(heat, 3s)", "max(load, 2s)"][: len(searches)])

        fleet.patches.setattr(datasets, "fit_derivation", search)
        fleet.patches.setattr(chunked, "CELLS_AT_ONCE", 5000)
        fleet.patches.setattr(bitmaps, "BLOCK_HISTORIES", 25)
        fleet.run(0, 400)
        first = fleet.remine()
        fleet.run(1, 4)
        second = fleet.remine()
        assert len(searches) == 1 and second.summary.usage.reused > 0.85

        # The fingerprint decides that, and not the cache.
        fleet.model = first
        for worker in fleet.workers:
            shutil.rmtree(mirror.locate_cache(worker.folder))
        third = fleet.remine()
        assert len(searches) == 1 and np.array_equal(third.rules.ids, second.rules.ids)

        fleet.run(2, 100)
        assert len(fleet.remine().derivation.found) == len(searches) == 2


def test_a_new_mode_gets_its_mean_while_the_items_that_were_found_stay():
    with closing(Fleet(sample=1500, derive=["auto", "excess(shake, mode)"])) as fleet:
        fleet.patches.setattr(choosing, "_find_items", lambda *_: [])
        fleet.patches.setattr(TrainingFingerprint, "holds_for", holds_if_it_has_levels)
        fleet.patches.setattr(chunked, "CELLS_AT_ONCE", 50_000)
        fleet.patches.setattr(bitmaps, "BLOCK_HISTORIES", 200)
        fleet.run(0, 400)
        assert fleet.remine().fingerprints
        warm = {"shake": 3, "mode": "warm", "failure": 0}
        fleet.send([{"entity": n % 6, "time": START - n, **warm} for n in range(60)])
        assert "warm" in fleet.remine().derivation.normals["excess(shake, mode)"].texts


@pytest.mark.slow
def test_a_new_cause_of_failures_is_looked_into_long_before_a_tenth_is_new():
    with closing(Fleet(sample=2000)) as fleet:
        fleet.run(0, 1400)
        first = fleet.remine()
        # On a machine each, since about ten must speak for a change.
        late = [
            {"entity": 6 + n, "time": START - n, "heat": -5, "failure": 1} for n in range(1, 17)
        ]
        fleet.send(late)
        (alert_set,) = fleet.remine().alert_sets
        assert len(late) < 0.05 * first.alert_sets[0].positives
        assert any(rule.text.startswith("heat <= -") for rule in alert_set.list_rules())


def test_a_time_budget_that_runs_out_amid_another_workers_answers():
    with closing(Fleet(max_time=0.0001)) as hurried:
        hurried.run(0, 100)
        model = hurried.learn()
        assert "--max-time" in model.summary.usage.exceeded
        (alert_set,), options = model.alert_sets, hurried.options
        whole = WholePopulation(
            Labelled(make_histories(hurried.events, options, None, print), options), 0
        )
        exact = whole.count(list_antecedents(alert_set.rules))
        assert alert_set.rules.count.tolist() == exact.count.tolist() != []
