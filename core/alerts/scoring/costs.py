"""What a test would have cost with its alerts, and in the ways that need none."""

import numpy as np

from qarma.core.alerts.objectives import LeastCost
from qarma.core.alerts.scoring.catches import find_catches
from qarma.core.alerts.scoring.fleet_scores import find_false_visits
from qarma.core.alerts.scoring.intervals import find_ends, resample_counts
from qarma.core.alerts.scoring.results import Cost, Costs
from qarma.core.base.arrays import Flags, Floats, Ints, find_latest, sort_rows
from qarma.core.histories.outcomes import Outcomes, next_occurrence
from qarma.core.histories.table import Keys

ASSUMPTION = "a failure that an alert catches is prevented, at the cost of one visit"
_INTERVALS = 60  # between the horizon and the longest run


class Visits:
    """Counts the catches and false visits of many ways to fire, on histories that it sorts once."""

    def __init__(self, keys: Keys, outcomes: Outcomes, horizon: float | None) -> None:
        self.keys, self.outcomes, self.horizon = keys, outcomes, horizon
        self.failed = outcomes.occurrences[0] if horizon else keys.entity[outcomes.positive]
        order = sort_rows(keys.entity, keys.time)
        self._order = order[~np.isnan(keys.time[order])] if horizon else order

    def tally(self, fired: Flags) -> tuple[Ints, Ints]:
        """The entity of each failure that is caught, and of each false visit."""
        (_, entity, time, _), outcomes = self.keys, self.outcomes
        wrong = self._order[(fired & outcomes.known & ~outcomes.positive)[self._order]]
        if not self.horizon:
            return entity[fired & outcomes.positive], entity[wrong]
        rows = self._order[outcomes.drop_excused(fired)[self._order]]
        catches = find_catches(outcomes.occurrences, (entity[rows], time[rows]), self.horizon)
        visits = wrong[find_false_visits(entity[wrong], time[wrong], self.horizon)]
        return self.failed[catches.is_caught], entity[visits]

    def tally_planned(self, visited: Flags) -> tuple[Ints, Ints]:
        """Unlike firings, planned visits do not cover each other."""
        return self.tally(visited)[0], self.keys.entity[visited & ~self.outcomes.positive]

    def find_best_interval(self, costs: LeastCost) -> tuple[float, Flags] | None:
        """Each entity is visited at even steps from its first reading, and from each failure."""
        rows = self._order[self.outcomes.known[self._order]]
        if not (self.horizon and len(rows)):
            return None
        entity, time = self.keys.entity[rows], self.keys.time[rows]
        failure = next_occurrence(self.outcomes.occurrences, entity, time)
        opens = np.append(True, (np.diff(entity) != 0) | (np.diff(failure) != 0))
        age = time - time[find_latest(opens)]
        # A longer one would leave most entities without a visit, and that is doing nothing.
        longest = float(np.median(age[np.append(opens[1:], True)]))

        def visit(every: float) -> Flags:
            fired = np.zeros(len(self.keys.time), np.bool_)
            fired[rows[1:][np.diff(age // every) > 0]] = True
            return fired

        def add_up(every: float) -> float:
            caught, false = map(len, self.tally_planned(visit(every)))
            return costs.add_up(-caught, caught + false)

        best = min(np.geomspace(self.horizon, max(longest, self.horizon), _INTERVALS), key=add_up)
        return float(best), visit(best)


def compare_costs(visits: Visits, costs: LeastCost, ours: Flags, threshold: Flags | None) -> Costs:
    fixed = visits.find_best_interval(costs)
    ways = {"alerts": visits.tally(ours), "nothing": visits.tally(np.zeros_like(ours))}
    ways |= {} if threshold is None else {"threshold": visits.tally(threshold)}
    ways |= {"fixed": visits.tally_planned(fixed[1])} if fixed else {}
    tallies = [own for tally in ways.values() for own in tally]
    things = [visits.failed, *tallies]
    _, resampled = resample_counts(visits.keys.entity[visits.outcomes.known], things)

    def add_up(counts: Floats) -> Floats:
        """From a row for each thing to a row for each way."""
        return costs.add_up(counts[0] - counts[1::2], counts[1::2] + counts[2::2])

    totals = add_up(np.array(list(map(len, things)), np.float64)).tolist()
    spread = None if resampled is None else add_up(resampled)
    found = {
        name: Cost(
            total=totals[number],
            interval=None if spread is None else find_ends(spread[number]),
            failures_caught=len(tallies[2 * number]),
            false_visits=len(tallies[2 * number + 1]),
            every=fixed[0] if fixed and name == "fixed" else None,
        )
        for number, name in enumerate(ways)
    }
    return Costs(
        costs.failure,
        costs.visit,
        found["alerts"],
        found["nothing"],
        found.get("fixed"),
        found.get("threshold"),
        totals[1] - totals[0],
        None if spread is None else find_ends(spread[1] - spread[0]),
        ASSUMPTION,
    )
