"""The paper's table III and sample rules, and predictions of held-out ratings."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from benchmarks.common import data_folder, ratings, run, show
from qarma.core import mine
from qarma.core.files.reader import read_labels

Rows = Iterator[tuple[Any, ...]]
PAPER = {0.1: "40,513; 96.3%", 0.05: "459,161; 99.0%"}
SAMPLES = {
    "32.rating >= 4 and 6 -> 50.rating >= 4": "5%; 80.5%",
    "111 and 50 -> 608.rating >= 3": "10.4%; 90.1%",
    "1210 and 153.rating >= 2 -> 1198.rating >= 4": "6.9%; 80.8%",
}


def count_rows() -> Rows:
    frame = ratings()
    for support, paper in PAPER.items():
        for bounds in ("lower", "both"):
            every, widest = (
                mine(frame, support=support, bounds=bounds, keep=k) for k in ("all", "widest")
            )
            yield (
                support,
                bounds,
                f"{len(every):,}",
                f"{len(widest):,}",
                f"{widest.coverage(frame):.2%}",
                paper,
            )


def sample_rows() -> Rows:
    frame, titles = ratings(), read_labels(str(data_folder() / "ml-1m/movies.dat"), lambda _: None)
    for text, paper in SAMPLES.items():
        film = text.split("-> ")[1].split(".")[0]
        rules = mine(frame, support=0.05, confidence=0.8, bounds="lower", target=film)
        number = [rule.text for rule in rules].index(text)
        rule, titled = rules[number], rules.to_dataframe(titles).text[number]
        ours = f"{rule.support:.1%}; {rule.confidence:.1%}"
        yield titled, f"{rule.count} of {rule.antecedent_count}", ours, paper


def held_out_rows() -> Rows:
    frame = ratings().astype({"item": str})
    is_held = np.random.default_rng(0).random(len(frame)) < 0.2
    train, held = frame[~is_held], dict(list(frame[is_held].groupby("entity")))
    popular = train.item.value_counts().index.tolist()
    for support, confidence in ((0.05, 0.8), (0.05, 0.6)):
        rules = mine(train, support=support, confidence=confidence, bounds="lower", keep="widest")
        holds, recalls = [], []
        for user, own in train.groupby("entity"):
            if user not in held:
                continue
            rated, has = dict(held[user][["item", "rating"]].to_numpy()), set(own.item)
            holds += [rated[e.item] >= e.value for e in rules.rerank(own, user, rated) if e.rule]
            candidates = [item for item in popular[: len(has) + 100] if item not in has][:100]
            reranked = [each.item for each in rules.rerank(own, user, candidates)]
            recalls.append(
                [len(rated.keys() & top[:10]) / len(rated) for top in (candidates, reranked)]
            )
        before, after = np.mean(recalls, axis=0)
        estimated = f"{len(holds) / is_held.sum():.1%}"
        yield (
            f"{support}, {confidence}",
            estimated,
            f"{np.mean(holds):.1%}",
            f"{before:.4f}",
            f"{after:.4f}",
        )


if __name__ == "__main__":
    counts = ["Support", "Bounds", "All", "Widest", "Coverage of widest", "Paper"]
    held_out = [
        "Support, confidence",
        "Ratings estimated",
        "Estimate holds",
        "Recall at 10",
        "Re-ranked",
    ]
    run(
        {
            "counts": lambda: show("Rule counts", counts, count_rows()),
            "samples": lambda: show(
                "Sample rules", ["Rule", "Right", "Support; confidence", "Paper"], sample_rows()
            ),
            "held-out": lambda: show("Held-out ratings", held_out, held_out_rows()),
        }
    )
