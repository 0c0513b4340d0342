import math


def as_dictionaries(histories):
    """{(entity, time, position): {column: (low, high)}}, without our own notes."""
    keys = histories.keys
    times = [None if math.isnan(time) else time for time in keys.time.tolist()]
    names = list(
        zip((keys.entities[e] for e in keys.entity), times, keys.position.tolist(), strict=True)
    )
    found = {name: {} for name in names}
    assert len(found) == len(histories)
    for column in histories.columns:
        for row, low, high in zip(*histories.column(column), strict=True):
            if column.item:
                found[names[row]][tuple(column)] = (low, high)
    return found
