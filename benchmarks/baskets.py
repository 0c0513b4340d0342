"""Mining speed on shop baskets, and on dense ratings, beside pyfim and rusket."""

from collections.abc import Callable, Collection, Iterator
from dataclasses import replace
from functools import partial
from typing import Any
from unittest import mock

import fim
import numpy as np
import pandas
import rusket

from benchmarks.common import data_folder, ratings, run, show, timed
from benchmarks.mining import loaded, take_turns, time_pyfim
from qarma.core import mine
from qarma.core.generators.baskets import draw_purchases
from qarma.core.mining import baskets

Rows = Iterator[tuple[Any, ...]]

RETAIL_COUNTS = (259, 130, 52)  # 1%, 0.5% and 0.2% of the invoices
ZIPF_COUNTS = (20, 5)


def read_retail() -> pandas.DataFrame:
    names = {"InvoiceNo": "entity", "StockCode": "item", "Quantity": "quantity"}
    path = data_folder() / "online-retail/online_retail.csv.gz"
    frame = pandas.read_csv(path, usecols=list(names), dtype={"InvoiceNo": str, "StockCode": str})
    return frame.rename(columns=names)


def draw_zipf() -> pandas.DataFrame:
    return pandas.DataFrame(draw_purchases()._asdict()).rename(columns={"basket": "entity"})


def mine_afresh(histories: Any, **options: Any) -> Any:
    """Mine a copy, which has nothing cached from an earlier run."""
    return mine(replace(histories), **options)


def as_share(count: int, histories: Any) -> str:
    return f"{(count - 0.5) / len(histories):.9f}"


def drop_dominated(found: Collection[Any]) -> list[Any]:
    """A peer's rules, of up to two antecedent items, that no shorter one equals or beats."""
    confidence = {(head, body): both / fired for head, body, both, fired in found}
    return [
        (head, body, both, fired)
        for head, body, both, fired in found
        if len(body) == 1 or all(both / fired > confidence.get((head, (item,)), 0) for item in body)
    ]


def plain_rows() -> Rows:
    for name, frame, counts in (
        ("Online Retail", read_retail(), RETAIL_COUNTS),
        ("Zipf", draw_zipf(), ZIPF_COUNTS),
    ):
        frame = frame[["entity", "item"]]
        histories, lists = loaded(frame), frame.groupby("entity").item.agg(list).tolist()
        for count in counts:
            support = as_share(count, histories)
            same = {"supp": -count, "conf": 80, "zmin": 2, "zmax": 3, "mode": "o", "report": "ab"}
            works = [
                partial(fim.fpgrowth, lists, target="r", **same),
                partial(fim.eclat, lists, target="r", **same),
                partial(mine_afresh, histories, support=support, workers=1),
                partial(mine_afresh, histories, support=support, workers=2),
                partial(mine, frame, support=support, workers=1),
                partial(mine, frame, support=support, workers=2),
            ]
            works[-1]()  # loads the kernels
            (fpgrowth, eclat, *ours), (_, found, rules, *_) = take_turns(works, 5)
            assert len(rules) == len(drop_dominated(found))
            peer = min(fpgrowth, eclat)
            yield (
                f"{name}, {count} baskets",
                f"{len(rules):,} of {len(found):,}",
                f"{fpgrowth:.3f} s",
                f"{eclat:.3f} s",
                *(f"{seconds:.3f} s, {peer / seconds:.1f}×" for seconds in ours),
            )


def spell_out_ratings(frame: pandas.DataFrame) -> pandas.DataFrame:
    """One item for each movie and each rating that a user's reaches."""
    frame = frame.loc[frame.index.repeat(frame.rating)]
    reached = frame.groupby(level=0).cumcount() + 1
    return pandas.DataFrame({"entity": frame.entity, "item": 10 * frame.item + reached})


def mine_with_rusket(frame: pandas.DataFrame, count: int, method: str) -> tuple[Any, Any]:
    """The seconds of its three steps, and what they give.

    It takes what its manual calls the power-user path: a sparse matrix, and numbers for items.
    """
    to_matrix, (matrix, names) = timed(partial(rusket.from_transactions_csr, frame), 1)
    same = {"min_support": (count - 0.5) / matrix.shape[0], "max_len": 3, "use_colnames": False}
    to_itemsets, itemsets = timed(partial(rusket.mine, matrix, method=method, **same), 1)
    # It divides one rounded share by another, and would lose some rules of exactly 0.8.
    least = {"min_threshold": 0.8 - 1e-9, "return_metrics": ["support", "antecedent support"]}
    to_rules, rules = timed(partial(rusket.association_rules, itemsets, **least), 1)
    return (to_matrix, to_itemsets, to_rules), (rules, names, matrix.shape[0])


def list_rusket_rules(rules: pandas.DataFrame, names: list[str], total: int) -> set[Any]:
    """Those with one consequent, in the shape of pyfim's."""
    columns = ["consequents", "antecedents", "support", "antecedent support"]
    return {
        (names[head[0]], tuple(sorted(names[n] for n in body)), *(round(s * total) for s in shares))
        for head, body, *shares in rules[columns].itertuples(index=False)
        if len(head) == 1
    }


def list_our_rules(rules: Any, name: Callable[[Any], str]) -> set[Any]:
    return {
        (name(r.consequent), tuple(sorted(map(name, r.antecedent))), r.count, r.antecedent_count)
        for r in rules
    }


def rusket_rows(runs: int = 3) -> Rows:
    """Both use every core. rusket's other methods take many times as long on that data."""
    retail, zipf = (frame[["entity", "item"]] for frame in (read_retail(), draw_zipf()))
    for name, frame, counts, methods in (
        ("Online Retail", retail, RETAIL_COUNTS, ("fpgrowth", "eclat", "negfin")),
        ("Zipf", zipf, ZIPF_COUNTS, ("fpgrowth",)),
        ("MovieLens", ratings(), (604,), ("eclat",)),
    ):
        histories, is_rated = loaded(frame), "rating" in frame
        theirs = spell_out_ratings(frame) if is_rated else frame
        for count in counts:
            options = {"support": as_share(count, histories), "bounds": "lower"}
            works = [partial(mine_afresh, histories, **options), partial(mine, frame, **options)]
            works[-1]()  # loads the kernels
            ours, steps = [], {method: [] for method in methods}
            for _ in range(1 if is_rated else runs):
                seconds, (rules, _) = take_turns(works, 1)
                ours.append(seconds)
                for method in methods:
                    seconds, found = mine_with_rusket(theirs, count, method)
                    steps[method].append(seconds)
            found = list_rusket_rules(*found)
            if is_rated:
                assert list_our_rules(rules, lambda c: f"{c.item}{c.min or 1:.0f}") <= found
            else:
                assert list_our_rules(rules, lambda c: c.item) == set(drop_dominated(found))
            medians = {method: np.median(seconds, axis=0) for method, seconds in steps.items()}
            best = min(methods, key=lambda method: medians[method][1])
            (matrix, itemsets, peer_rules), (mining, whole) = medians[best], np.median(ours, axis=0)
            yield (
                f"{name}, {count}",
                f"{len(rules):,} of {len(found):,}",
                f"{best}: {matrix:.3f} + {itemsets:.3f} + {peer_rules:.3f} s",
                f"{mining:.3f} s, {(itemsets + peer_rules) / mining:.1f}×",
                f"{itemsets / mining:.1f}×",
                f"{whole:.3f} s, {(matrix + itemsets + peer_rules) / whole:.1f}×",
            )


def quantity_rows() -> Rows:
    for name, frame, count in (
        ("Online Retail", read_retail(), 130),
        ("Online Retail", read_retail(), 52),
        ("Zipf", draw_zipf(), 100),
    ):
        histories = loaded(frame)
        work = partial(mine_afresh, histories, support=as_share(count, histories))
        mine(histories, support=0.01)  # loads the kernels
        with mock.patch.object(baskets, "_WORDS_WORTH_LISTS", np.inf):
            dense, expected = timed(work, 1)
        sparse, rules = timed(work, 1)
        assert list(rules) == list(expected)
        times = f"{dense:.1f} s", f"{sparse:.1f} s", f"{dense / sparse:.1f}×"
        yield f"{name}, {count} baskets", f"{len(rules):,}", *times


def dense_rows() -> Rows:
    histories, (peer, found) = loaded(ratings()), time_pyfim()
    work = partial(mine_afresh, histories, support=0.1, bounds="lower")
    ours, (rules, _) = take_turns([partial(work, workers=1), partial(work, workers=2)], 5)
    yield (
        "MovieLens, 604 users",
        f"{len(rules):,} of {found:,}",
        f"{peer:.1f} s",
        *(f"{seconds:.2f} s, {peer / seconds:.0f}×" for seconds in ours),
    )


if __name__ == "__main__":
    mining = ["Mining, 1 worker", "2 workers"]
    plain = ["fpgrowth", "eclat", *mining, "From a DataFrame, 1 worker", "2 workers"]
    first = ["Data, least count", "Rules"]
    bounded = ["Dense search", "Sparse search", "Ratio"]
    rust = [
        "rusket: matrix + itemsets + rules",
        "Mining",
        "Against itemsets alone",
        "From a DataFrame",
    ]
    run(
        {
            "plain": lambda: show("Baskets", [*first, *plain], plain_rows()),
            "rusket": lambda: show("Beside rusket", [*first, *rust], rusket_rows()),
            "quantities": lambda: show("With quantities", [*first, *bounded], quantity_rows()),
            "dense": lambda: show("Dense ratings", [*first, "pyfim", *mining], dense_rows()),
        }
    )
