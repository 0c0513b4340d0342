import random

# The six users of the paper's section 2.2.1.
_PRICES = [(1, 1, 0.3), (1, 1, 0.2), (1, 1, 0.1), (1, 0.6, 0.3), (0.9, 0.5, 0.2), (0.8, 0.5, 0.2)]
PAPER = [
    {"entity": str(user), "item": item, "p": price}
    for user, prices in enumerate(_PRICES, 1)
    for item, price in zip("abc", prices, strict=True)
]

MOVIELENS = ("--columns", "entity,item,rating,time")
CMAPSS = ",".join(["entity", "time", "set1", "set2", "set3", *(f"s{n}" for n in range(1, 22))])


def endless_search():
    """Noise, whose every level makes a search of many minutes."""
    rng = random.Random(0)
    return [
        {"entity": n, "failure": n % 10 == 0} | {f"s{k}": rng.randrange(1000) for k in range(14)}
        for n in range(1000)
    ]
