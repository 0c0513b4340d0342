"""What `--rules` and `--promote` decide when a worker starts."""

from collections.abc import Iterator
from hashlib import blake2b
from pathlib import Path
from typing import NamedTuple

from qarma.core.alerts.saved_sets import SavedSet
from qarma.core.base.errors import InputError
from qarma.core.base.option_sets import flag_name
from qarma.core.governance.decisions import Adopt, Promote
from qarma.core.governance.fit import list_differences
from qarma.core.governance.kept_sets import KeptSet
from qarma.core.governance.results import Promotion
from qarma.core.options import Options
from qarma.stream.governance.decision_log import DecisionLog
from qarma.stream.logs import log
from qarma.stream.shards.published_rules import PublishedRules

_MOST_RULES = 1000  # more are all that was mined, and no alert set
_HOW_TO_SAVE = "write one with `qarma backtest --save FILE`"


class Deployment(NamedTuple):
    kept: KeptSet
    digest: str  # of the file, by which a restart knows it


def load_deployment(path: str, options: Options) -> Deployment:
    """Read a saved set, and refuse one that does not fit the service."""
    try:
        saved = SavedSet.read(path)
        model, digest = saved.to_model(0.0), blake2b(Path(path).read_bytes(), digest_size=16)
    except OSError as error:
        raise InputError(f"--rules: cannot read {path}: {error.strerror}") from None
    except InputError as error:
        raise InputError(f"--rules {path}: {error}") from None
    count = sum(len(alert_set.rules) for alert_set in model.alert_sets)
    if not 0 < count <= _MOST_RULES + len(model.derivation.watched):
        raise InputError(
            f"--rules {path} has {count:,} rules, and an alert set has 1 to {_MOST_RULES:,}; "
            + _HOW_TO_SAVE
        )
    kept = KeptSet.of(model)
    if differences := [*list_differences(kept, options.data), *_compare_firing(saved, options)]:
        raise InputError(
            f"--rules {path} does not fit this service: {'; '.join(differences)}. Give the "
            "backtest and the service the same settings"
        )
    return Deployment(kept, digest.hexdigest())


def _compare_firing(saved: SavedSet, options: Options) -> Iterator[str]:
    """With other values, the service would not send the alerts that were tested."""
    for name in ("open_after", "clear_after", "generalize") if saved.tested else ():
        tested, given = (str(getattr(each, name)).lower() for each in (saved.tested, options))
        if tested != given:
            yield f"{flag_name(name)} is {tested} in the set and {given} in the service"


async def decide_at_start(
    decisions: DecisionLog,
    rules: PublishedRules,
    saved: Deployment | None,
    promote: Promotion | None,
) -> None:
    """A restart with the same flags decides nothing, so it undoes no approval or rollback."""
    decided = rules.decided
    await decisions.list_learned_set()
    mode = promote or ("manual" if saved else decided.promote)
    if mode == "manual" != decided.promote:
        await decisions.write(Promote(mode))
    if saved:
        kept, digest = saved
        if digest != decided.deployed_file:
            await decisions.write(Adopt("deployed", kept, rules.learned.summary.version, digest))
        elif decided.current and decided.current.kept.id != kept.id:
            log.warning(
                "the set of --rules was deployed before, and alert set %d has replaced it since; "
                "`qarma rollback` goes back to an earlier one",
                decided.current.number,
            )
    # Only now, or the candidate would be in force for a moment before the file is.
    if mode == "auto" != decided.promote:
        await decisions.write(Promote(mode))
