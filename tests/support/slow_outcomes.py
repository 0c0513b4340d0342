"""Outcomes by their definitions in the manual, one history at a time.

A life is one entity's records in the order of time, which counts cycles. Each record is a history.
"""

from types import SimpleNamespace

IDLE = ("excluded", "down", "stopped", "settling")
VALID = (0, 100)


def choose_settings(rng):
    horizon = rng.choice([2, 4, 7])
    given = {
        "target": "failure>=1",
        "horizon": horizon,
        "lead": rng.choice([None, 1, horizon - 1]),
        "failure_end": rng.choice([None, "end"]),
        "merge_failures": rng.choice([None, None, 2, 5]),
        "running": rng.choice([None, "rpm>=100"]),
        "valid": rng.choice([None, "heat=0..100"]),
        "reset_on": rng.choice([None, "repair"]),
    }
    can_settle = given["running"] or given["failure_end"]
    return given | {"settle": rng.choice([None, 3]) if can_settle else None}


def random_records(rng, settings, entities="abc", steps=50):
    """With gaps, stops, failed reads, repairs, and failures alone, in readings and in rows."""
    records = []
    for entity in entities:
        time, runs, fails = rng.randint(0, 5), True, False
        gaps, tells_rpm = rng.choice([[1], [1, 1, 2], [1, 1, 1, 9]]), rng.choice([1, 1, 0.3])
        for _ in range(rng.randint(1, steps)):
            time += rng.choice(gaps)
            runs ^= rng.random() < (0.1 if runs else 0.3)
            fails = rng.random() < (0.4 if fails else 0.08)
            record = {"heat": rng.choice([10, 20, 30, 85, 90, 95, -9999, 3276])}
            record |= {"rpm": 1500 * runs} if rng.random() < tells_rpm else {}
            record |= {"repair": 1} if rng.random() < 0.04 else {}
            if record.get("repair") and settings["failure_end"] and not fails:
                record |= {"end": time + 2} if rng.random() < 0.5 else {}
            if fails:
                record = (record if rng.random() < 0.6 else {}) | {"failure": 1}
                if settings["failure_end"] and rng.random() < 0.7:
                    record["end"] = time + rng.choice([0, 1, 2.5, 6])
            records.append({"entity": entity, "time": time, **record})
    # Without it, a field could be one that only failures have, which makes them entries of a log.
    return [*records, {"entity": "z", "time": 0, "heat": 10, "rpm": 1500, "repair": 1}]


def is_reading(record, given):
    is_valid = not given.valid or VALID[0] <= record.get("heat", 0) <= VALID[1]
    return bool(("heat" in record and is_valid) or record.keys() & {"rpm", "repair"})


def reach(failure, given):
    return failure.get("end", failure["time"]) + (given.merge_failures or 0)


def goes_on(life, number, given):
    """Whether a history that holds the target belongs to an earlier failure."""
    now, earlier = life[number]["time"], [r for r in life[:number] if r.get("failure")]
    follows = earlier and earlier[-1] is life[number - 1]
    if follows and now - earlier[-1]["time"] <= given.horizon:
        return True
    return any(now <= reach(failure, given) for failure in earlier)


def down_until(life, failure, given):
    logged, start = [r for r in life if "end" in r and r.get("failure")], failure["time"]
    has_end = any(r["time"] <= start <= r["end"] for r in logged)
    if has_end or not given.failure_end:
        return reach(failure, given)
    closes = [r["time"] for r in logged] + [
        r["end"] for r in life if "end" in r and r not in logged
    ]
    closed = min([start + given.horizon, *(time for time in closes if time >= start)])
    return max(closed, reach(failure, given))


def is_stopped(past):
    return [True, *(r["rpm"] >= 100 for r in past if "rpm" in r)][-1] is False


def why_idle(life, number, given, excluded=()):
    record, now = life[number], life[number]["time"]
    if any(start <= now <= end for start, end in excluded):
        return "excluded"
    failures = [r for r in life[:number] if r.get("failure")]
    if any(now <= down_until(life, failure, given) for failure in failures):
        return "down"
    if record.get("failure") and goes_on(life, number, given):
        return "down"
    if given.running and is_stopped(life[: number + 1]):
        return "stopped"
    if given.reset_on and any(r.get("repair") and now <= r.get("end", -1) for r in life[:number]):
        return "stopped"
    starts = [
        life[n]["time"]
        for n in range(number + 1)
        if given.running and is_stopped(life[:n]) and not is_stopped(life[: n + 1])
    ]
    settle = given.settle or 0
    if any(now < start + settle for start in starts):
        return "settling"
    if any(r["end"] < now < r["end"] + settle for r in life if "end" in r):
        return "settling"
    return None


def is_cut_short(life, now, given):
    def has_failed(repair):
        return any(r.get("failure") and 0 <= repair - r["time"] <= given.horizon for r in life)

    repairs = [r["time"] for r in life if r.get("repair") and given.reset_on]
    return any(0 <= repair - now <= given.horizon and not has_failed(repair) for repair in repairs)


def label(records, settings, excluded=()):
    """Each history's outcome by entity and time; then the observed failures, and the others."""
    given, outcomes, observed, unobserved = SimpleNamespace(**settings), {}, [], []
    for entity in sorted({record["entity"] for record in records}):
        life = sorted((r for r in records if r["entity"] == entity), key=lambda r: r["time"])
        onsets = [
            r["time"]
            for n, r in enumerate(life)
            if r.get("failure") and not goes_on(life, n, given)
        ]
        running = []
        for number, record in enumerate(life):
            now = record["time"]
            wait = min((onset - now for onset in onsets if onset >= now), default=float("inf"))
            outcome = why_idle(life, number, given, excluded)
            if not outcome and is_reading(record, given):
                running.append(now)
                is_cut = wait > given.horizon and is_cut_short(life, now, given)
                if wait < (given.lead or 0) or is_cut:
                    outcome = "excused"
                elif wait <= given.horizon:
                    outcome = "positive"
                elif now + given.horizon <= life[-1]["time"]:
                    outcome = "healthy"
            outcomes[entity, now] = outcome or "unknown"
        for onset in onsets:
            is_observed = any(0 <= onset - time <= given.horizon for time in running)
            (observed if is_observed else unobserved).append((entity, onset))
    return outcomes, observed, unobserved


def count_caught(outcomes, failures, fired, horizon):
    return sum(
        any(
            name == entity and 0 <= onset - time <= horizon and outcomes[name, time] == "positive"
            for name, time in fired
        )
        for entity, onset in failures
    )
