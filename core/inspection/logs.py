"""Tells the breakdowns in a log from its other entries, such as planned work and notes."""

from collections.abc import Mapping
from typing import NamedTuple

from qarma.core.alerts.warnings.timeline import Timeline
from qarma.core.base.arrays import Ints
from qarma.core.events.recognition.names import says
from qarma.core.histories.targets import Target
from qarma.core.inspection.choices import list_in_words

FAILING = (
    r"fail|fault|broke|breakdown|defect|outage|\btrip|ausf[aä]ll|st(ö|oe)rung|panne|fall[ao]\b"
    r"|aver[ií]a|guasto"
)
OTHER_EVENT = r"maint|repair|replac|service|inspect|alarm|warn|error|holiday|weekend"
HEALTHY = r"^(no|not|non)\b|^no_|^(ok|normal|good|healthy|none|running|pass)"
BAD_STATE = f"{FAILING}|^down|^bad|^nok$|corrective|unplanned|unscheduled|emergency"
# With the abbreviations that maintenance planners use.
_BREAKDOWN = f"{BAD_STATE}|^(cm|em|bm|bd|corr?|emer)$|reactive|forced|malfunction|korrekt|correctiv"
_STOP = r"^(stop|stopped|shutdown|stillstand)$"  # which may also be planned
_PLANNED = r"(?<!un)(plan|schedul)|pr[eé]vent|routine|^(pm|ppm|pdm)$|wartung|overhaul"
_NOTE = r"^info|\bok$|^run|^start|calibr|^insp|changeover|set-?up|clean"
_MOST_KINDS = 30  # a field with more values has messages, and no kinds
_LEAST_JUDGED = 4  # entries of one kind, before which the sensors can show something


class Breakdowns(NamedTuple):
    targets: list[Target]
    planned: list[Target]
    is_named: bool  # its words say so, and not only the sensors
    counts: str  # of all the field's values


def find_breakdowns(
    timeline: Timeline, kinds: Mapping[Target, Ints], is_list: bool
) -> Breakdowns | None:
    """`kinds` has the rows of each value of one field. None if they may all be failures.

    `is_list` if a name says that they are, so that some may well have come without a sign.
    """
    words = {kind: str(kind).strip("`").partition("=")[2] for kind in kinds}
    planned = [k for k in kinds if says(_PLANNED, words[k]) and not says("^un", words[k])]
    harmless = [k for k in kinds if k in planned or says(HEALTHY, words[k])]
    bad = [k for k in kinds if says(_BREAKDOWN, words[k]) and k not in harmless]
    bad = bad or [k for k in kinds if says(_STOP, words[k])]
    others = [kind for kind in kinds if kind not in bad]
    is_log = harmless or any(says(f"{OTHER_EVENT}|{_NOTE}", words[kind]) for kind in others)
    by_count = sorted(kinds, key=lambda kind: -len(kinds[kind]))
    counts = list_in_words(f"{words[kind]} ({len(kinds[kind]):,})" for kind in by_count)
    if bad and is_log:
        return Breakdowns(bad, planned, True, counts)
    if is_list or not 2 <= len(kinds) <= _MOST_KINDS:
        return None
    judged = [k for k in kinds if len(kinds[k]) >= _LEAST_JUDGED and k not in harmless]
    foreseen = [
        k for k in judged if timeline.find_signs(timeline.flag_rows(kinds[k]), only_sensors=True)
    ]
    share = sum(len(kinds[kind]) for kind in foreseen) / sum(map(len, kinds.values()))
    is_apart = foreseen and (share <= 0.5 or (is_log and share < 1))
    return Breakdowns(foreseen, planned, False, counts) if is_apart else None
