"""Every question that a partition answers. Another worker can ask these, and nothing else."""

from typing import Any, cast

from qarma.core.distributed import wire
from qarma.core.distributed.fleet_questions import (
    DrawHealthy,
    DrawShare,
    FindPardons,
    FitMachines,
    TakeCensus,
)
from qarma.core.distributed.label_questions import Label, Vote
from qarma.core.distributed.level_questions import SendCodes, SendExtents
from qarma.core.distributed.questions import (
    Derive,
    Examine,
    Measure,
    Question,
    SendAll,
    SendStretches,
    Sweep,
)
from qarma.core.distributed.rule_questions import Count, Draw

_Any = (
    Measure
    | SendAll
    | SendStretches
    | Examine
    | Derive
    | Vote
    | Label
    | SendExtents
    | SendCodes
    | Draw
    | Count
    | TakeCensus
    | DrawHealthy
    | DrawShare
    | FitMachines
    | FindPardons
    | Sweep
)


def read_question(packed: bytes) -> Question[Any]:
    return cast(Question[Any], wire.unpack(packed, cast(Any, _Any)))
