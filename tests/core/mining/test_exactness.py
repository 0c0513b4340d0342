"""The fast miner against the slow one, on seeded random data and options."""

import random
from collections import Counter
from math import comb

import pytest

from qarma.core import mine
from tests.support import slow_miner


def antecedents(items, sides, levels, max_items, cap):
    """About how many antecedents the slow miner must try."""
    return sum(
        comb(items, size) * comb(size * sides, bounds) * levels**bounds
        for size in range(1, min(max_items, items))
        for bounds in range(size * sides + 1 if cap is None else cap + 1)
    )


def random_case(seed):
    rng = random.Random(seed)
    attrs = rng.choice([["p"], ["p"], ["p", "q"]])
    items = "abcde"[: rng.choice([3, 4, 5] if len(attrs) == 1 else [2, 3])]
    levels = rng.sample([-2.5, -1, 0, 0.5, 1, 3, 7], rng.randint(3, 5 if len(attrs) == 1 else 3))
    bare = rng.choice([None, None, items[-1]])
    present, filled = rng.choice([0.5, 0.8, 1]), rng.choice([0.7, 1, 1])
    histories = []
    for _ in range(rng.choice([4, 9, 25, 70, 140])):
        history = [
            (item, {a: rng.choice(levels) for a in attrs if item != bare and rng.random() < filled})
            for item in items
            if rng.random() < present
            for _ in range(rng.choice([1, 1, 1, 2, 3]))
        ]
        histories.append(history or [(items[0], {})])
    histories.append([(item, {} if item == bare else {"p": levels[0]}) for item in items])

    least = {
        "support": rng.choice([0.02, 0.05, 0.1, 0.3]),
        "confidence": rng.choice([0, 0.4, 0.6, 0.75, 1]),
    }
    for name, values in [
        ("lift", [1, 1.1, 1.5]),
        ("conviction", [1, 1.3]),
        ("leverage", [0, 0.02]),
    ]:
        if rng.random() < 0.2:
            least[name] = rng.choice(values)
    search = {
        "bounds": rng.choice(["both", "lower"]),
        "keep": rng.choice(["all", "widest"]),
        "max_items": rng.choice([2, 3, 3, 4, 5]),
        "max_conditions": rng.choice([None, None, None, 0, 1, 2, 3]),
    }
    cap = search["max_conditions"]
    while antecedents(len(items), 2 * len(attrs), len(levels) - 1, search["max_items"], cap) > 1200:
        cap = search["max_conditions"] = 5 if cap is None else cap - 1
    exact = rng.random() < 0.2
    targets = []
    for item in rng.sample(items, rng.choice([0, 0, 1, 1, 2])):
        op = None if exact or item == bare else rng.choice([None, ">=", "<=", "="])
        targets.append((item,) if op is None else (item, "p", op, rng.choice(levels)))
    return histories, least, search, exact, targets


def records(histories):
    return [
        {"entity": number, "item": item, **attrs}
        for number, history in enumerate(histories)
        for item, attrs in history
    ]


def fast(events, least, search, exact, targets, attr="p", **more):
    return mine(
        events,
        attr=attr,
        levels="all",
        consequent="exact" if exact else "min",
        target=["".join(map(str, target[:1] + target[2:])) for target in targets],
        **least,
        **search,
        **more,
    )


def bounds_of(condition):
    sides = [(">=", condition.min), ("<=", condition.max), ("=", condition.equals)]
    return [(condition.item, condition.attr, op, value) for op, value in sides if value is not None]


def as_definitions(rules):
    found = {}
    for rule in rules:
        antecedent = frozenset(b for c in rule.antecedent for b in [(c.item,), *bounds_of(c)])
        consequent = (bounds_of(rule.consequent) or [(rule.consequent.item,)])[0]
        found[antecedent, consequent] = rule.count, rule.antecedent_count
    assert len(found) == len(rules) == len({rule.id for rule in rules})
    return found


# Nearly all the time is the slow miner's, which has to stay naive.
_MORE_SEEDS = [pytest.param(range(n, n + 40), marks=pytest.mark.slow) for n in range(40, 400, 40)]


@pytest.mark.parametrize("seeds", [range(40), *_MORE_SEEDS], ids=str)
def test_equals_the_definitions(seeds, treat_as_sparse):
    compared = 0
    for seed in seeds:
        histories, least, search, exact, targets = random_case(seed)
        expected = slow_miner.mine(histories, least, "p", exact=exact, targets=targets, **search)
        check_both_searches(
            treat_as_sparse, expected, seed, records(histories), least, search, exact, targets
        )
        compared += len(expected)
    assert compared > 200


def check_both_searches(treat_as_sparse, expected, seed, *case, **more):
    found = []
    for is_sparse in (False, True):
        treat_as_sparse(is_sparse)
        found.append(list(fast(*case, **more)))
        assert as_definitions(found[-1]) == expected, f"seed {seed}, sparse: {is_sparse}"
    assert found[0] == found[1], f"seed {seed}"


def random_baskets(seed):
    """Items without values. Some bring another with them, and several together bring z."""
    rng = random.Random(seed)
    shares = {
        item: rng.choice([0.3, 0.6, 0.7, 0.7, 0.8, 0.8, 1])
        for item in "abcdef"[: rng.randint(4, 6)]
    }
    brings = {item: rng.choice(list(shares)) for item in shares if rng.random() < 0.15}
    together, histories = set(rng.sample(list(shares), len(shares) - 1)), []
    for _ in range(rng.choice([3, 12, 40, 150, 150])):
        items = [item for item, share in shares.items() if rng.random() < share] or ["a"]
        items += ["z"] * (rng.random() < (0.9 if together <= set(items) else 0.1))
        histories.append([(item, {}) for item in items + [brings.get(i, i) for i in items]])
    _, least, search, _, _ = random_case(seed)
    return histories, least, search | {"max_items": rng.randint(2, 7)}


def long_baskets(seed):
    """Independent items and no least confidence, which leave long rules undominated."""
    rng = random.Random(seed)
    histories = [[(item, {}) for item in "abcdefg" if rng.random() < 0.6] for _ in range(150)]
    return list(filter(None, histories)), {"support": 0.02, "confidence": 0}, {"max_items": 7}


def test_plain_baskets_equal_the_definitions(treat_as_sparse):
    sizes = Counter()
    for seed in range(100):
        histories, least, search = random_baskets(seed) if seed % 10 else long_baskets(seed)
        expected = slow_miner.mine(histories, least, "p", **search)
        case = records(histories), least, search, False, []
        check_both_searches(treat_as_sparse, expected, seed, *case, attr=None)
        sizes.update(len(antecedent) for antecedent, _ in expected)
    assert min(sizes[size] for size in (1, 2, 3, 4, 5)) > 20


@pytest.mark.parametrize("seed", range(1000, 1020))
def test_workers_order_and_duplicates_change_nothing(seed):
    histories, *options = random_case(seed)
    events = records(histories)
    shuffled = random.Random(seed).sample(events * 2, 2 * len(events))
    assert list(fast(shuffled, *options, workers=3)) == list(fast(events, *options, workers=1))


@pytest.mark.parametrize("seed", range(2000, 2030))
def test_firing_and_coverage_follow_the_definitions(seed):
    histories, *options = random_case(seed)
    rules = fast(records(histories), *options)
    defined = list(zip(rules, as_definitions(rules), strict=True))
    covered = 0
    for history, firing in zip(histories, rules.fire(records(histories)), strict=True):
        fired = [(r, d) for r, d in defined if all(slow_miner.meets(history, c) for c in d[0])]
        assert list(firing.rules) == [rule for rule, _ in fired]
        covered += any(slow_miner.meets(history, consequent) for _, (_, consequent) in fired)
    assert rules.coverage(records(histories)) == covered / len(histories)
