"""Backtests the same readings as one file and as many. Run it as a process, since it may crash.

python -m tests.support.rearranging FOLDER SEED...
"""

import csv
import faulthandler
import random
import sys
from pathlib import Path

from qarma.core import backtest

NAMES = {
    "serials": lambda rng, n: f"S1F{n:05}",
    "numbers": lambda rng, n: str(n),
    "long numbers": lambda rng, n: str(10**19 + n),
    "a long prefix": lambda rng, n: f"{'plant/line/' * 30}{n}",
    "any script": lambda rng, n: "".join(rng.choices('aA ,"éß泵😀', k=rng.randrange(20))) + f"#{n}",
    "random": lambda rng, n: f"{rng.getrandbits(64):x}",
}
# Orders of sorted names. The first three are the classic worst cases of a quicksort.
ORDERS = {
    "two runs": lambda rng, names: names[::2] + names[1::2],
    "up and down": lambda rng, names: names[::2] + names[1::2][::-1],
    "falling": lambda rng, names: names[::-1],
    "several runs": lambda rng, names: [n for k in rng.sample(range(5), 5) for n in names[k::5]],
    "shuffled": lambda rng, names: rng.sample(names, len(names)),
}
SPLITS = [{"split": "time"}, {"split": "entity"}, {"folds": 2}]


def make_readings(rng, name, days):
    """A jump in heat precedes a failure. All share their times, and many their values."""
    heat, rows = rng.randrange(20, 80), []
    for day in range(days):
        is_failing = day > 0 and rng.random() < 0.06
        heat += 12 * is_failing + rng.randrange(-3, 4)
        shake = rng.randrange(10) + 3 * is_failing
        rows.append([name, f"2026-01-{day + 1:02}", heat, shake, int(is_failing)])
    return rows


def write(folder, parts):
    folder.mkdir()
    for number, rows in enumerate(parts):
        with (folder / f"{number}.csv").open("w", newline="", encoding="utf-8") as file:
            csv.writer(file).writerows([["entity", "time", "heat", "shake", "failure"], *rows])
    return [str(folder / f"{number}.csv") for number in range(len(parts))]


def cut(rng, rows, count):
    edges = [0, *sorted(rng.sample(range(1, len(rows)), count - 1)), len(rows)]
    return [rows[edges[n] : edges[n + 1]] for n in range(count)]


def summarize(result):
    """Alerts at one time come in the order of their events."""
    return result.to_json(), sorted(result.alerts, key=lambda a: (a["id"], a["status"]))


def check(folder, seed):
    """Consecutive seeds take each kind of name, order and split in turn."""
    rng, derives = random.Random(seed), seed % 7 == 5
    style, order = list(NAMES)[seed % len(NAMES)], list(ORDERS)[seed % len(ORDERS)]
    entities, days = (40, 28) if derives else (rng.randrange(900, 1500), 4)
    options = SPLITS[(2 * seed + seed // 6) % 3] | ({"derive": "auto"} if derives else {})
    files = rng.choice([2, 3, 7, 40])
    print(f"seed {seed}: {entities} {style}, {order}, {files} files, {options}", flush=True)

    names = sorted(NAMES[style](rng, n) for n in range(entities))
    readings = {name: make_readings(rng, name, days) for name in names}
    plain = [row for name in names for row in readings[name]]
    mixed = [row for name in ORDERS[order](rng, names) for row in readings[name]]
    if derives or order == "shuffled":
        rng.shuffle(mixed)
    one, many = (
        backtest(write(folder / f"{seed}-{len(parts)}", parts), target="failure>=1", **options)
        for parts in ([plain], cut(rng, mixed, files))
    )
    assert summarize(one) == summarize(many)
    rules = [rule["text"] for rule in one.targets[0]["rules"]]
    assert rules and (not derives or any("(heat" in text for text in rules)), rules


if __name__ == "__main__":
    faulthandler.enable()
    for seed in sys.argv[2:]:
        check(Path(sys.argv[1]), int(seed))
