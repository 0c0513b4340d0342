"""QARMA straight from the paper's definitions: try every rule, then compare all pairs.

Shares no code with the product. A history is a list of (item, {attribute: value}); an antecedent
is a frozenset of (item,) for presence and (item, attribute, ">=" or "<=", value) for bounds.
"""

from fractions import Fraction
from functools import cache, partial
from itertools import combinations, product


def values(history, item, attr):
    return [attrs[attr] for name, attrs in history if name == item and attr in attrs]


def meets(history, condition):
    if len(condition) == 1:
        return any(name == condition[0] for name, _ in history)
    item, attr, op, level = condition
    return any(
        {">=": value >= level, "<=": value <= level, "=": value == level}[op]
        for value in values(history, item, attr)
    )


def rows(histories, condition):
    return frozenset(n for n, history in enumerate(histories) if meets(history, condition))


def item_choices(histories, item, bounds):
    """Every way to bound one item's attributes."""
    attrs = sorted(
        {a for history in histories for name, own in history if name == item for a in own}
    )
    sides = []
    for attr in attrs:
        for op, extreme in [(">=", max), ("<=", min)][: 2 if bounds == "both" else 1]:
            levels = {extreme(found) for h in histories if (found := values(h, item, attr))}
            options = [(item, attr, op, level) for level in levels]
            present = rows(histories, (item,))
            sides.append([None] + [o for o in options if rows(histories, o) != present])
    return [{(item,), *filter(None, choice)} for choice in product(*sides)]


def consequents(histories, item, attr, exact):
    seen = {value for history in histories for value in values(history, item, attr)}
    return [(item, attr, "=" if exact else ">=", value) for value in seen] or [(item,)]


def is_wider(one, other):
    """Definition 4 without its tests of support and interestingness."""
    (antecedent, consequent), (narrow, their_consequent) = one, other
    if consequent != their_consequent:
        is_level = consequent[:3] == their_consequent[:3] and consequent[2:3] == (">=",)
        if not is_level or consequent[3] < their_consequent[3]:
            return False
    return all(
        condition in narrow
        or any(
            len(condition) > 1
            and bound[:3] == condition[:3]
            and (condition[3] <= bound[3] if condition[2] == ">=" else condition[3] >= bound[3])
            for bound in narrow
        )
        for condition in antecedent
    )


def is_valid(count, fired, positives, total, least):
    if count == 0:
        return False
    confidence, base = Fraction(count, fired), Fraction(positives, total)
    measures = {
        "support": Fraction(count, total),
        "confidence": confidence,
        "lift": confidence / base,
        "conviction": (1 - base) / (1 - confidence) if confidence < 1 else float("inf"),
        "leverage": Fraction(count, total) - Fraction(fired, total) * base,
    }
    return all(measures[name] >= Fraction(str(value)) for name, value in least.items())


def mine(
    histories,
    least,
    attr,
    *,
    bounds="both",
    keep="all",
    exact=False,
    max_items=3,
    max_conditions=None,
    targets=(),
):
    """Return {(antecedent, consequent): (count, antecedent count)}."""
    items = sorted({name for history in histories for name, _ in history})
    goals = [
        goal
        for target in targets or [(item,) for item in items]
        for goal in (
            consequents(histories, target[0], attr, exact) if len(target) == 1 else [target]
        )
    ]
    goal_rows = {goal: rows(histories, goal) for goal in goals}
    usable = [item for item in items if item not in {target[0] for target in targets}]
    rows_of = cache(partial(rows, histories))
    choices = {
        item: [
            (choice, frozenset.intersection(*map(rows_of, choice)))
            for choice in item_choices(histories, item, bounds)
        ]
        for item in usable
    }
    valid = {}
    for size in range(1, max_items):
        for itemset in combinations(usable, size):
            for parts in product(*(choices[item] for item in itemset)):
                antecedent = frozenset().union(*(choice for choice, _ in parts))
                if max_conditions is not None and len(antecedent) - size > max_conditions:
                    continue
                fired = frozenset.intersection(*(own for _, own in parts))
                for goal, positives in goal_rows.items():
                    counts = len(fired & positives), len(fired)
                    if goal[0] not in itemset and is_valid(
                        *counts, len(positives), len(histories), least
                    ):
                        valid[antecedent, goal] = counts

    def beats(one, other):
        if keep == "all":
            (count, fired), (their_count, their_fired) = valid[one], valid[other]
            if count < their_count or count * their_fired < their_count * fired:
                return False
        return one != other and is_wider(one, other)

    rivals = {item: [] for item in items}
    for rule in sorted(valid, key=lambda rule: (-valid[rule][1], len(rule[0]))):
        rivals[rule[1][0]].append(rule)
    return {r: c for r, c in valid.items() if not any(beats(one, r) for one in rivals[r[1][0]])}
