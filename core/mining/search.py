"""The kernels that find one consequent's rules.

A *dimension* is one side of one attribute: its lower or its upper bounds, from the widest to the
narrowest. For an itemset, `_search_itemset` walks the choices of bounds depth first, in an order
that visits every antecedent after all those that are wider. A valid rule is therefore final as
soon as no rule kept before it dominates it.
"""

from typing import NamedTuple

import numpy as np

from qarma.core.base.arrays import Flags, Floats, Ints, Words
from qarma.core.base.kernels import kernel, popcount, step

UNBOUNDED = -1
_UNKNOWN = 2**62
_OPEN, _FULL = 0, -1


class Lattice(NamedTuple):
    """Every term that an antecedent may hold: first the bounds, then each item's presence."""

    bits: Words  # per term: the histories that meet it
    term_dimension: Ints  # per term; a presence has the spare dimension after the last
    dimension_terms: Ints  # dimension d has the terms from [d] up to [d + 1]
    item_dimensions: Ints  # item i has the dimensions from [i] up to [i + 1]
    everywhere: Flags  # per item: every history has it


class Goal(NamedTuple):
    """A consequent's levels, each a subset of the one before, and what makes a rule valid."""

    bits: Words
    words: Ints  # per level: its histories all lie in this many leading words
    positives: Ints
    confidence: Ints  # per level: the least, as numerator and denominator
    loosest: float  # no level accepts a lower confidence
    total: int
    min_count: int
    min_leverage: int  # times the square of `total`
    max_bounds: int
    widest: bool


class Itemsets(NamedTuple):
    """Frequent itemsets as a tree in breadth-first order. Node 0 is the empty set."""

    item: Ints  # the last item of each; its parent holds the others
    parent: Ints
    children: Ints  # node n has the children from [n] up to [n + 1], ascending by item
    rules: Ints  # node n has the rules from [n] up to [n + 1]
    settled: Flags  # every rule with these items and more is dominated


class Found(NamedTuple):
    """The rules kept so far. `used[0]` says how many."""

    used: Ints
    level: Ints
    hits: Ints
    fired: Ints
    starts: Ints  # rule r has the terms from [r] up to [r + 1]
    terms: Ints
    # Rules in a row that share their terms up to this one form a group:
    before_group: Ints  # per term: the last rule before its group
    group_best: Floats  # per term: the best confidence in its group, up to this rule


class Walk(NamedTuple):
    """Scratch space for one itemset. A slot is one of its dimensions; depth counts bounds."""

    items: Ints
    slots: Ints  # per slot: dimension, last slot that may follow, bounds that must follow
    bound: Ints  # per dimension: the term in force, or UNBOUNDED
    rows: Words  # per depth: the histories that meet the antecedent
    frames: Ints  # per depth: see the columns below
    counts: Ints  # per level of the goal
    subsets: Ints  # per mask of `items`: its node, or -1; [0] is 0 once they are looked up
    hints: Ints  # per term, then for any: a node, and the rule that last beat or was kept there
    stop: Ints  # another thread sets [0] to end the search

    def reset(self) -> None:
        self.bound[:-1] = UNBOUNDED
        self.hints[:] = -1


class View(NamedTuple):
    """The parts of a search that hold bit vectors, all of one length."""

    lattice: Lattice
    goal: Goal
    walk: Walk


_DIMENSION, _LAST_NEXT, _OWED = range(3)
_SLOT, _TERM, _END, _FLOOR, _MISSES, _RUN_FLOOR, _RUN_MISSES = range(7)


@step
def _count_two(first: Words, second: Words, start: int, stop: int) -> int:
    total = 0
    for word in range(np.uint64(start), np.uint64(stop)):
        total += popcount(first[word] & second[word])
    return total


@step
def _count_three(first: Words, second: Words, third: Words, words: int) -> int:
    total = 0
    for word in range(np.uint64(words)):
        total += popcount(first[word] & second[word] & third[word])
    return total


@step
def _count_up_to(first: Words, second: Words, limit: float) -> int:
    """Count the histories in both; or give up, with a count above `limit`."""
    total, start = 0, 0
    while start < len(first) and total <= limit:
        total += _count_two(first, second, start, min(start + 128, len(first)))
        start += 128
    return total


@step
def _intersect(into: Words, first: Words, second: Words) -> None:
    for word in range(np.uint64(len(into))):
        into[word] = first[word] & second[word]


@step
def _presence(lattice: Lattice, item: int) -> int:
    return len(lattice.bits) - len(lattice.everywhere) + item


@step
def _load_items(lattice: Lattice, itemsets: Itemsets, node: int, items: Ints, rows: Words) -> None:
    """Fill in a node's items, and the histories that have them all."""
    for word in range(np.uint64(len(rows))):
        rows[word] = ~np.uint64(0)
    for index in range(len(items) - 1, -1, -1):
        items[index] = itemsets.item[node]
        present = lattice.bits[_presence(lattice, items[index])]
        for word in range(np.uint64(len(rows))):
            rows[word] &= present[word]
        node = itemsets.parent[node]


@kernel
def find_partners(lattice: Lattice, goal: Goal) -> Ints:
    """The items that are frequent with the goal."""
    partners, used = np.empty(len(lattice.everywhere), np.int64), 0
    for item in range(len(partners)):
        present = lattice.bits[_presence(lattice, item)]
        partners[used] = item
        used += _count_two(present, goal.bits[0], 0, goal.words[0]) >= goal.min_count
    return partners[:used]


@kernel
def extend(
    lattice: Lattice, goal: Goal, itemsets: Itemsets, walk: Walk, first: int, limit: int
) -> tuple[Ints, Ints]:
    """Join sibling itemsets, from node `first` on, into those that are frequent with the goal.

    Returns their last items and their parents; if there are over `limit`, it stops early.
    """
    item, parent = [np.int32(0)][:0], [np.int32(0)][:0]
    words = goal.words[0]
    rows = walk.rows[0, :words]
    for node in range(first, len(itemsets.item)):
        if itemsets.settled[node]:
            continue
        if len(item) > limit or walk.stop[0]:
            break
        _load_items(lattice, itemsets, node, walk.items, rows)
        for sibling in range(node + 1, itemsets.children[itemsets.parent[node] + 1]):
            present = lattice.bits[_presence(lattice, itemsets.item[sibling])]
            if itemsets.settled[sibling]:
                continue
            if _count_three(rows, present, goal.bits[0], words) >= goal.min_count:
                item.append(itemsets.item[sibling])
                parent.append(np.int32(node))
    return np.array(item, np.int32), np.array(parent, np.int32)


@step
def _look_up_subsets(itemsets: Itemsets, walk: Walk) -> None:
    walk.subsets[0] = 0
    for index in range(len(walk.items)):
        for mask in range(1 << index):
            node, child = walk.subsets[mask], -1
            if node >= 0:
                low, high = itemsets.children[node], itemsets.children[node + 1]
                while low < high:
                    middle = (low + high) >> 1
                    if itemsets.item[middle] < walk.items[index]:
                        low = middle + 1
                    else:
                        high = middle
                if low < itemsets.children[node + 1] and itemsets.item[low] == walk.items[index]:
                    child = low
            walk.subsets[mask | 1 << index] = child


@step
def _beats(
    lattice: Lattice, found: Found, bound: Ints, rule: int, level: int, confidence: float
) -> bool:
    """Whether a rule of this itemset or a subset is as wide, as high and as confident."""
    if found.hits[rule] / found.fired[rule] < confidence or found.level[rule] < level:
        return False
    for at in range(found.starts[rule], found.starts[rule + 1]):
        if found.terms[at] > bound[lattice.term_dimension[found.terms[at]]]:
            return False
    return True


@step
def _scan(
    lattice: Lattice,
    found: Found,
    bound: Ints,
    first: int,
    rule: int,
    level: int,
    confidence: float,
) -> int:
    """Look back from `rule` to `first` for one that beats the antecedent in force; or -1."""
    while rule >= first:
        for at in range(found.starts[rule], found.starts[rule + 1]):
            term = found.terms[at]
            if found.group_best[at] < confidence or term > bound[lattice.term_dimension[term]]:
                rule = found.before_group[at]
                break
        else:
            if _beats(lattice, found, bound, rule, level, confidence):
                return rule
            rule -= 1
    return -1


@step
def _hint(hints: Ints, term: int, node: int, rule: int) -> bool:
    hints[term, 0] = hints[-1, 0] = node
    hints[term, 1] = hints[-1, 1] = rule
    return True


@step
def _dominated(
    lattice: Lattice,
    itemsets: Itemsets,
    found: Found,
    walk: Walk,
    term: int,
    level: int,
    confidence: float,
) -> bool:
    """Definition 4. Its test of support is implied: see docs/architecture.md."""
    if walk.subsets[0]:
        _look_up_subsets(itemsets, walk)
    whole = len(walk.subsets) - 1
    node, hints = walk.subsets[whole], walk.hints
    # What beat a neighbour most often beats this antecedent too, and spares the scan.
    if hints[-1, 0] == node and _beats(lattice, found, walk.bound, hints[-1, 1], level, confidence):
        return _hint(hints, term, node, hints[-1, 1])
    if hints[term, 0] == node and _beats(
        lattice, found, walk.bound, hints[term, 1], level, confidence
    ):
        return _hint(hints, term, node, hints[term, 1])
    for mask in range(whole, 0, -1):
        subset = walk.subsets[mask]
        if subset >= 0:
            end = found.used[0] if mask == whole else itemsets.rules[subset + 1]
            rule = _scan(
                lattice, found, walk.bound, itemsets.rules[subset], end - 1, level, confidence
            )
            if rule >= 0:
                return _hint(hints, term, node, rule)
    return not _hint(hints, term, node, found.used[0])


@step
def _keep(lattice: Lattice, found: Found, walk: Walk, first: int, level: int, fired: int) -> None:
    """Append the antecedent in force as a rule. `first` is its itemset's first rule."""
    rule = found.used[0]
    start = end = found.starts[rule]
    for item in walk.items:
        item_start = end
        for dimension in range(lattice.item_dimensions[item], lattice.item_dimensions[item + 1]):
            if walk.bound[dimension] != UNBOUNDED:
                found.terms[end] = walk.bound[dimension]
                end += 1
        if end == item_start:
            found.terms[end] = _presence(lattice, item)
            end += 1
    confidence = walk.counts[level] / fired
    twin = found.starts[rule - 1] if rule > first else start
    for at in range(start, end):
        if twin < start and found.terms[twin] == found.terms[at]:
            found.before_group[at] = found.before_group[twin]
            found.group_best[at] = max(found.group_best[twin], confidence)
            twin += 1
        else:
            found.before_group[at], found.group_best[at], twin = rule - 1, confidence, start
    found.level[rule], found.hits[rule] = level, walk.counts[level]
    found.fired[rule], found.starts[rule + 1] = fired, end
    found.used[0] += 1


@step
def _valid(goal: Goal, level: int, count: int, fired: int) -> bool:
    confident = count * goal.confidence[level, 1] >= fired * goal.confidence[level, 0]
    return bool(
        confident and count * goal.total - fired * goal.positives[level] >= goal.min_leverage
    )


@step
def _visit(
    lattice: Lattice,
    goal: Goal,
    itemsets: Itemsets,
    found: Found,
    walk: Walk,
    antecedent: tuple[int, Words, int, int],
    floor: int,
) -> int:
    """Keep an antecedent's rules, from the level `floor` up, whose count is in `walk.counts`.

    The antecedent is its itemset, the rows and the term that it joins, and its count. Returns the
    lowest level at which a narrower antecedent could still give a rule; or `_FULL`.
    """
    node, rows, term, fired = antecedent
    bits = lattice.bits[term]
    top = floor
    while top + 1 < len(goal.bits):
        count = _count_three(rows, bits, goal.bits[top + 1], goal.words[top + 1])
        if count < goal.min_count:
            break
        top += 1
        walk.counts[top] = count
        if count < fired * goal.loosest:
            break
    for level in range(top, floor - 1, -1):
        count = walk.counts[level]
        valid = _valid(goal, level, count, fired)
        to_beat = 0.0 if goal.widest else count / fired
        if valid and not _dominated(lattice, itemsets, found, walk, term, level, to_beat):
            room = len(found.terms) - found.starts[found.used[0]]
            if found.used[0] == len(found.level) or room < len(walk.slots) + len(walk.items):
                return _FULL
            _keep(lattice, found, walk, itemsets.rules[node], level, fired)
        if count == fired or (valid and goal.widest):
            return len(goal.bits) if level == top else level + 1
    return floor


@step
def _plan_slots(lattice: Lattice, walk: Walk) -> tuple[int, int]:
    """List the itemset's dimensions. Returns how many there are, and the last to start with.

    An item that every history has adds nothing to other items unless it has a bound.
    """
    count = 0
    for item in walk.items:
        count += lattice.item_dimensions[item + 1] - lattice.item_dimensions[item]
    slot, last, owed = count, count - 1, 0
    for index in range(len(walk.items) - 1, -1, -1):
        item, item_last = walk.items[index], slot - 1
        for dimension in range(
            lattice.item_dimensions[item + 1], lattice.item_dimensions[item], -1
        ):
            slot -= 1
            walk.slots[slot, _DIMENSION] = dimension - 1
            walk.slots[slot, _LAST_NEXT], walk.slots[slot, _OWED] = last, owed
        if lattice.everywhere[item] and len(walk.items) > 1:
            last, owed = item_last, owed + 1
    return count, last


@step
def _misses(goal: Goal, floor: int, count: int, fired: int) -> int:
    """A number that stays the same only if a narrower antecedent sheds no counterexample."""
    return fired - count if floor == len(goal.bits) - 1 else -fired


@step
def _enter(frame: Ints, last_slot: int, floor: int, misses: int) -> None:
    frame[_SLOT], frame[_TERM], frame[_END] = last_slot + 1, 0, 0
    frame[_FLOOR], frame[_MISSES] = floor, misses


@step
def _search_itemset(
    lattice: Lattice, goal: Goal, itemsets: Itemsets, found: Found, walk: Walk, node: int
) -> int:
    """Steps 3.2.2.1 to 3.2.2.3 of the paper, for all the consequent's levels at once."""
    walk.subsets[0] = -1
    _load_items(lattice, itemsets, node, walk.items, walk.rows[0])
    slot_count, last_slot = _plan_slots(lattice, walk)
    rows = walk.rows[0]
    fired = _count_two(rows, rows, 0, len(rows))
    count = walk.counts[0] = _count_two(rows, goal.bits[0], 0, goal.words[0])
    floor = 0
    if count >= fired * goal.loosest:
        term = _presence(lattice, walk.items[0])
        floor = _visit(lattice, goal, itemsets, found, walk, (node, rows, term, fired), 0)
    itemsets.settled[node] = floor == len(goal.bits)
    if floor == _FULL or itemsets.settled[node]:
        return min(floor, _OPEN)
    _enter(walk.frames[0], last_slot, floor, _misses(goal, 0, count, fired))

    depth = 0
    while depth >= 0:
        frame, rows = walk.frames[depth], walk.rows[depth]
        if frame[_TERM] == frame[_END]:  # move on to the next dimension, or back up
            if frame[_END]:
                walk.bound[walk.slots[frame[_SLOT], _DIMENSION]] = UNBOUNDED
            slot = frame[_SLOT] = frame[_SLOT] - 1
            exhausted = slot <= (walk.frames[depth - 1, _SLOT] if depth else -1)
            if exhausted or depth + walk.slots[slot, _OWED] >= goal.max_bounds or walk.stop[0]:
                depth -= 1
                continue
            dimension = walk.slots[slot, _DIMENSION]
            frame[_TERM] = lattice.dimension_terms[dimension]
            frame[_END] = lattice.dimension_terms[dimension + 1]
            frame[_RUN_FLOOR], frame[_RUN_MISSES] = frame[_FLOOR], frame[_MISSES]

        slot, term, floor = frame[_SLOT], frame[_TERM], frame[_RUN_FLOOR]
        frame[_TERM] += 1
        bits = lattice.bits[term]
        count = _count_three(rows, bits, goal.bits[floor], goal.words[floor])
        if count < goal.min_count:
            frame[_TERM] = frame[_END]
            continue
        is_leaf = slot == slot_count - 1 or depth + 1 == goal.max_bounds
        limit = count / goal.loosest if is_leaf else np.inf
        fired = _count_up_to(rows, bits, limit)
        misses = _UNKNOWN if fired > limit else _misses(goal, floor, count, fired)
        if misses == frame[_RUN_MISSES] or misses == _UNKNOWN:
            frame[_RUN_MISSES] = misses
            continue
        frame[_RUN_MISSES] = misses
        walk.bound[walk.slots[slot, _DIMENSION]] = term
        if count >= fired * goal.loosest:
            walk.counts[floor] = count
            floor = _visit(lattice, goal, itemsets, found, walk, (node, rows, term, fired), floor)
            if floor == _FULL:
                return _FULL
            if floor == len(goal.bits):
                frame[_TERM] = frame[_END]
                continue
            frame[_RUN_FLOOR] = floor
        if not is_leaf:
            depth += 1
            _intersect(walk.rows[depth], rows, bits)
            _enter(walk.frames[depth], walk.slots[slot, _LAST_NEXT], floor, misses)
    return _OPEN


@step
def _search_range(
    lattice: Lattice, goal: Goal, itemsets: Itemsets, found: Found, walk: Walk, first: int, end: int
) -> int:
    for node in range(first, end):
        if walk.stop[0]:
            return node
        itemsets.rules[node] = found.used[0]
        if _search_itemset(lattice, goal, itemsets, found, walk, node) == _FULL:
            found.used[0] = itemsets.rules[node]
            return node
        itemsets.rules[node + 1] = found.used[0]
    return end


@kernel
def search(
    lattice: Lattice, goal: Goal, itemsets: Itemsets, found: Found, walk: Walk, first: int, end: int
) -> int:
    """Search the itemsets from `first` up to `end`, all of one size, with a walk that was reset.

    Returns `end`; or the itemset to start again from, once `found` has been given more room.
    """
    return _search_range(lattice, goal, itemsets, found, walk, first, end)


@step
def _gather(into: Words, source: Words, places: Ints) -> None:
    for word in range(np.uint64(len(places))):
        into[word] = source[places[word]]
    for word in range(np.uint64(len(places)), np.uint64(len(into))):
        into[word] = 0


@step
def _shorten(full: View, short: View, itemsets: Itemsets, node: int, places: Ints) -> bool:
    """Copy the words in which the itemset occurs, of its terms and of the goal; if they fit."""
    lattice, rows, used = full.lattice, full.walk.rows[0], 0
    _load_items(lattice, itemsets, node, full.walk.items, rows)
    for word in range(len(rows)):
        places[used] = word
        used += rows[word] != 0
    if used > short.lattice.bits.shape[1]:
        return False
    for level in range(len(full.goal.bits)):
        _gather(short.goal.bits[level], full.goal.bits[level], places[:used])
    for item in full.walk.items:
        first, end = lattice.item_dimensions[item], lattice.item_dimensions[item + 1]
        for term in range(lattice.dimension_terms[first], lattice.dimension_terms[end]):
            _gather(short.lattice.bits[term], lattice.bits[term], places[:used])
        _gather(short.lattice.bits[_presence(lattice, item)], rows, places[:used])
    return True


@kernel
def search_hopeful(
    full: View, short: View, itemsets: Itemsets, found: Found, hopeful: Ints, end: int
) -> int:
    """For sparse data: `search` only these itemsets, and a rare one only where it occurs."""
    places = np.empty(full.lattice.bits.shape[1], np.int64)
    for index, node in enumerate(hopeful):
        lattice, goal, walk = short if _shorten(full, short, itemsets, node, places) else full
        if search(lattice, goal, itemsets, found, walk, node, node + 1) == node:
            return int(node)
        following = hopeful[index + 1] if index + 1 < len(hopeful) else end
        for skipped in range(node + 1, following + 1):
            itemsets.rules[skipped] = found.used[0]
    return end
