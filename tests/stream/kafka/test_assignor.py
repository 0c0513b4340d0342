from hypothesis import given
from hypothesis import strategies as st

from qarma.stream.kafka.assignor import Holding, spread_shards

HOLDINGS = st.dictionaries(
    st.sampled_from("abcdef"),
    st.builds(Holding, st.integers(0, 3), st.lists(st.integers(0, 12))),
    min_size=1,
)


@given(st.integers(1, 10), HOLDINGS, st.data())
def test_shards_are_spread_evenly_and_only_a_lost_workers_move(count, holdings, data):
    spread = spread_shards(count, holdings)
    sizes = [len(shards) for shards in spread.values()]
    assert sorted(n for shards in spread.values() for n in shards) == list(range(count))
    assert spread.keys() == holdings.keys() and max(sizes) - min(sizes) <= 1

    survivors = data.draw(st.sets(st.sampled_from(sorted(spread)), min_size=1))
    again = spread_shards(count, {name: Holding(5, spread[name]) for name in survivors})
    assert all(set(spread[name]) <= set(again[name]) for name in survivors)


def test_a_thawed_worker_takes_only_what_the_others_give_up():
    holdings = {"a": Holding(1, [0, 1]), "b": Holding(2, [0, 1, 2, 3])}
    assert spread_shards(4, holdings) == {"b": [0, 1], "a": [2, 3]}
