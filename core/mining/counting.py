"""The kernels that count each itemset of sparse data once, and read its rules off the counts.

Items are ranked from the rarest to the commonest, and an itemset is counted among the histories of
its first item, its *anchor*. Those are few, and so are the items that are frequent among them.
"""

from typing import NamedTuple

import numpy as np

from qarma.core.base.arrays import Flags, Floats, Ints, Words
from qarma.core.base.kernels import kernel, popcount, step

NO_RULE, CLOSED = -1.0, 2.0  # confidences to beat: any rule does, and none can
_WORDS_PER_TALLY = 4  # this many words of bits are counted in the time of one entry of a list


class Baskets(NamedTuple):
    """Each history's items in ascending rank, and for each item where it stands among them."""

    items: np.ndarray
    tails: np.ndarray  # per occurrence: the start and the end of the items that follow it
    item_tails: Ints  # item i has the tails from [i] up to [i + 1]


class Tree(NamedTuple):
    """The itemsets so far, breadth first. Node 0 is the empty set, and node i + 1 the item i."""

    item: Ints  # the last item of each; its parent holds the others
    parent: Ints
    children: Ints  # node n has the children from [n] up to [n + 1], ascending by item
    histories: Ints
    # The rest is kept only for the longest itemsets, which begin at the node `first`.
    first: int
    minimal: Flags  # every subset is in more histories; or else it is no use as an antecedent
    to_beat: Floats  # per item as the consequent: the best confidence of a rule within the itemset


class Demands(NamedTuple):
    """What makes a rule valid."""

    confidence: Ints  # per item as the consequent: the least, as numerator and denominator
    loosest: float  # no consequent accepts a lower confidence
    total: int
    min_count: int
    min_leverage: int  # times the square of `total`
    widest: bool
    is_last: bool  # no longer itemsets will follow, so only rules are wanted


class Counted(NamedTuple):
    """The itemsets that are one item longer than the tree's, and their rules."""

    item: Ints
    parent: Ints
    histories: Ints
    minimal: Flags
    to_beat: Floats
    rules: Ints  # per rule: see the columns below


CONSEQUENT, HITS, FIRED, ANTECEDENT = range(4)


class Scratch(NamedTuple):
    """Space for one anchor. Its *partners* are the items that form an itemset with it."""

    used: Ints  # how many itemsets and rules have been counted
    partner: np.ndarray  # per item: its number among the partners, from 1; or 0
    bits: Words  # per word of the anchor's histories, and then per partner: those that have it
    lists: np.ndarray  # the partners in each of the anchor's histories
    list_starts: np.ndarray
    rows: Words  # the anchor's histories that have all of `items`
    tally: Ints  # per item or partner; 0 between itemsets
    marks: Words  # the items or partners whose tally is frequent; 0 between itemsets
    frequent: Ints  # the items that extend the itemset, and their counts
    items: Ints  # the itemset, and the item that extends it
    subsets: Ints  # per item of `items`: the node without it, and the end of that node's siblings
    stop: Ints  # another thread sets [0] to end the search


@kernel
def fill_baskets(baskets: Baskets, rows: Ints, firsts: Ints, free: np.ndarray) -> None:
    """Turn each item's histories, which begin in `rows` at `firsts`, into each history's items.

    `free` is all 0, and has room for the start and the end of what is left of each history's list.
    """
    items, tails, item_tails = baskets
    for item in range(len(firsts)):
        for at in range(item_tails[item + 1] - item_tails[item]):
            free[rows[firsts[item] + at], 1] += 1
    for row in range(1, len(free)):
        free[row, 0] = free[row - 1, 1]
        free[row, 1] += free[row, 0]
    for item in range(len(firsts)):
        for at in range(item_tails[item], item_tails[item + 1]):
            row = rows[firsts[item] + at - item_tails[item]]
            items[free[row, 0]] = item
            free[row, 0] += 1
            tails[at, 0], tails[at, 1] = free[row, 0], free[row, 1]


@step
def _lowest_bit(word: np.uint64) -> int:
    return popcount(~word & (word - np.uint64(1)))


@step
def _add_one(tally: Ints, marks: Words, entry: np.uint32, min_count: int) -> None:
    tally[entry] += 1
    if tally[entry] == min_count:
        marks[entry >> 6] |= np.uint64(1) << np.uint64(entry & 63)


@step
def _list_marked(scratch: Scratch, first: int, end: int) -> int:
    """Move the marked entries and their tallies to `frequent`. Returns how many there are."""
    found = 0
    for word in range(first >> 6, (end + 63) >> 6):
        marked, scratch.marks[word] = scratch.marks[word], 0
        while marked:
            entry = word * 64 + _lowest_bit(marked)
            scratch.frequent[found, 0], scratch.frequent[found, 1] = entry, scratch.tally[entry]
            marked &= marked - np.uint64(1)
            found += 1
    return found


@step
def _clear(tally: Ints, first: int, end: int) -> None:
    for entry in range(np.uint64(first), np.uint64(end)):
        tally[entry] = 0


@step
def _count_pairs(baskets: Baskets, scratch: Scratch, anchor: int, min_count: int) -> int:
    tails = baskets.tails[baskets.item_tails[anchor] : baskets.item_tails[anchor + 1]]
    items, tally, end, seen = baskets.items, scratch.tally, len(scratch.partner), np.int64(0)
    for tail in tails:
        seen += np.int64(tail[1] - tail[0])
        for at in range(tail[0], tail[1]):
            _add_one(tally, scratch.marks, items[at], min_count)
    found = _list_marked(scratch, anchor, end)
    if 8 * seen > end - anchor:
        _clear(tally, anchor, end)
    else:
        for tail in tails:
            for at in range(tail[0], tail[1]):
                tally[items[at]] = 0
    return found


@step
def _project(baskets: Baskets, tree: Tree, scratch: Scratch, anchor: int) -> bool:
    """Note the partners in the anchor's histories. Says whether lists count faster than bits."""
    tails = baskets.tails[baskets.item_tails[anchor] : baskets.item_tails[anchor + 1]]
    partners = tree.item[tree.children[anchor + 1] : tree.children[anchor + 2]]
    width, words = len(partners) + 1, (len(tails) + 63) >> 6
    for number in range(len(partners)):
        scratch.partner[partners[number]] = number + 1
    for at in range(np.uint64(width * words)):
        scratch.bits[at] = 0
    lists, used, pairs = scratch.lists, np.uint64(0), 0
    for row in range(len(tails)):
        start = used
        for at in range(tails[row, 0], tails[row, 1]):
            lists[used] = partner = scratch.partner[baskets.items[at]]
            used += np.uint64(partner != 0)
        bits, bit = scratch.bits[(row >> 6) * width :], np.uint64(1) << np.uint64(row & 63)
        for at in range(start, used):
            bits[lists[at]] |= bit
        scratch.list_starts[row + 1] = used
        pairs += int(used - start) ** 2
    for item in partners:
        scratch.partner[item] = 0
    return _WORDS_PER_TALLY * pairs < width * width * words


@step
def _find_child(tree: Tree, low: int, end: int, item: int) -> int:
    """The first of the siblings from `low` up to `end` with this item or a later one; or `end`."""
    stride, high = 1, low
    while high < end and tree.item[high] < item:
        low, high, stride = high + 1, high + stride, 2 * stride
    high = min(high, end)
    while low < high:
        middle = (low + high) >> 1
        if tree.item[middle] < item:
            low = middle + 1
        else:
            high = middle
    return low


@step
def _count_by_bits(scratch: Scratch, words: int, first: int, width: int, min_count: int) -> int:
    tally, found = scratch.tally[first:width], 0
    for word in range(words):
        rows, bits = scratch.rows[word], scratch.bits[word * width + first :]
        if rows:
            for at in range(np.uint64(len(tally))):
                tally[at] += popcount(rows & bits[at])
    for at in range(np.uint64(len(tally))):
        scratch.frequent[np.uint64(found), 0] = first + np.int64(at)
        scratch.frequent[np.uint64(found), 1] = tally[at]
        found += tally[at] >= min_count
    return found


@step
def _count_by_lists(scratch: Scratch, words: int, first: int, width: int, min_count: int) -> int:
    for word in range(words):
        rows = scratch.rows[word]
        while rows:
            row = word * 64 + _lowest_bit(rows)
            rows &= rows - np.uint64(1)
            at = np.int64(scratch.list_starts[row + 1]) - 1
            while scratch.lists[at] >= first:  # ends at the itemset's own last item
                _add_one(scratch.tally, scratch.marks, scratch.lists[at], min_count)
                at -= 1
    return _list_marked(scratch, first, width)


@step
def _count_longer(tree: Tree, scratch: Scratch, by_lists: bool, min_count: int) -> int:
    """Count the itemset in `scratch.items` with each later partner of its projected anchor."""
    anchor = scratch.items[0] + 1
    before, end = tree.children[anchor] - 1, tree.children[anchor + 1]
    width, words, node = end - before, (tree.histories[anchor] + 63) >> 6, before
    for word in range(words):
        scratch.rows[word] = ~np.uint64(0)
    for item in scratch.items[1:-1]:
        node = _find_child(tree, node + 1, end, item)
        for word in range(words):
            scratch.rows[word] &= scratch.bits[word * width + node - before]
    first = node - before + 1
    if by_lists:
        found = _count_by_lists(scratch, words, first, width, min_count)
    else:
        found = _count_by_bits(scratch, words, first, width, min_count)
    _clear(scratch.tally, first, width)
    for number in range(found):
        scratch.frequent[number, 0] = tree.item[before + scratch.frequent[number, 0]]
    return found


@step
def _open_subsets(tree: Tree, scratch: Scratch) -> bool:
    """Point at the children of the itemset less each of its items; if the tree has all those."""
    size = len(scratch.items) - 1
    for without in range(size):
        node = 0
        for index in range(size):
            if index != without:
                item, end = scratch.items[index], tree.children[node + 1]
                node = _find_child(tree, tree.children[node], end, item) if node else item + 1
                if node == end or tree.item[node] != item:
                    return False
        scratch.subsets[without, 0] = tree.children[node]
        scratch.subsets[without, 1] = tree.children[node + 1]
    return True


@step
def _move_subsets(tree: Tree, scratch: Scratch, item: int) -> int:
    """Move on to the subsets that end in `item`. Returns their least count; 0 if one is missing."""
    subsets, size = scratch.subsets, len(scratch.items) - 1
    least = tree.histories[subsets[size, 0]]
    for without in range(size):
        end = subsets[without, 1]
        node = _find_child(tree, subsets[without, 0], end, item) if size > 1 else item + 1
        subsets[without, 0] = node
        if node == end or tree.item[node] != item:
            return 0
        least = min(least, tree.histories[node])
    return int(least)


@step
def _judge(
    tree: Tree, demands: Demands, scratch: Scratch, counted: Counted, hits: int, head: int
) -> float:
    """Keep the rule with the item at `head` as its consequent, if it is valid and not dominated.

    Returns the confidence that a rule with that consequent and more items has to beat.
    """
    items, antecedent = scratch.items, scratch.subsets[head, 0]
    if not tree.minimal[antecedent - tree.first]:
        return CLOSED
    to_beat, fired, consequent = NO_RULE, np.int64(tree.histories[antecedent]), items[head]
    for without in range(len(items)):
        if without != head:
            subset = scratch.subsets[without, 0] - tree.first
            to_beat = max(to_beat, tree.to_beat[subset, head - (without < head)])
    if (
        hits * demands.confidence[consequent, 1] >= fired * demands.confidence[consequent, 0]
        and hits * demands.total - fired * tree.histories[consequent + 1] >= demands.min_leverage
        and hits / fired > to_beat
    ):
        rule = counted.rules[scratch.used[1]]
        rule[CONSEQUENT], rule[HITS], rule[FIRED] = consequent, hits, fired
        for index in range(len(items) - 1):
            rule[ANTECEDENT + index] = items[index + (index >= head)]
        scratch.used[1] += 1
        to_beat = CLOSED if demands.widest else hits / fired
    return CLOSED if hits == fired else to_beat


@step
def _keep_extensions(
    tree: Tree, demands: Demands, scratch: Scratch, counted: Counted, node: int, found: int
) -> None:
    """Keep the rules of the frequent itemsets, and those itemsets that longer rules may need."""
    size = len(scratch.items)
    scratch.subsets[size - 1, 0] = node
    for number in range(found):
        item, hits = scratch.frequent[number, 0], scratch.frequent[number, 1]
        least = _move_subsets(tree, scratch, item)
        if not least or (demands.is_last and hits < least * demands.loosest):
            continue
        new, is_minimal, is_open = scratch.used[0], hits < least, False
        scratch.items[size - 1] = item
        for head in range(size):
            counted.to_beat[new, head] = _judge(tree, demands, scratch, counted, hits, head)
            is_open |= counted.to_beat[new, head] < CLOSED
            is_minimal &= tree.minimal[scratch.subsets[head, 0] - tree.first]
        if (is_minimal or is_open) and not demands.is_last:
            counted.item[new], counted.parent[new] = item, node
            counted.histories[new], counted.minimal[new] = hits, is_minimal
            scratch.used[0] += 1


@step
def _extend_range(
    baskets: Baskets,
    tree: Tree,
    demands: Demands,
    scratch: Scratch,
    counted: Counted,
    first: int,
    end: int,
) -> int:
    size, anchor, by_lists = len(scratch.items) - 1, -1, False
    for node in range(first, end):
        if scratch.stop[0]:
            return node
        if node + 1 == tree.children[tree.parent[node] + 1]:
            continue  # an extension needs a later sibling as its subset
        ancestor = node
        for index in range(size - 1, -1, -1):
            scratch.items[index], ancestor = tree.item[ancestor], tree.parent[ancestor]
        if not _open_subsets(tree, scratch):
            continue
        if size == 1:
            found = _count_pairs(baskets, scratch, scratch.items[0], demands.min_count)
        else:
            if anchor != scratch.items[0]:
                anchor = scratch.items[0]
                by_lists = _project(baskets, tree, scratch, anchor)
            found = _count_longer(tree, scratch, by_lists, demands.min_count)
        if scratch.used[0] + found > len(counted.item):
            return node
        if scratch.used[1] + found * (size + 1) > len(counted.rules):
            return node
        _keep_extensions(tree, demands, scratch, counted, node, found)
    return end


@kernel
def extend_itemsets(
    baskets: Baskets,
    tree: Tree,
    demands: Demands,
    scratch: Scratch,
    counted: Counted,
    first: int,
    end: int,
) -> int:
    """Add each later item to the tree's longest itemsets, from node `first` up to `end`.

    Returns `end`; or the node to go on from, once `counted` has more room.
    """
    return _extend_range(baskets, tree, demands, scratch, counted, first, end)
