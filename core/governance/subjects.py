"""What a decision is about. Only decisions about the same subject can conflict."""

from typing import Literal, NamedTuple

from qarma.core.governance import decisions as acts


class Subject(NamedTuple):
    kind: Literal["alert_set", "rule", "outcome", "closing", "snooze"]
    name: str = ""  # the id of the rule or the alert, or the entity's name

    def list_bearing(self) -> list["Subject"]:
        """Whoever closes an alert should know what was found. A closed one still takes findings."""
        return [self, Subject("outcome", self.name)] if self.kind == "closing" else [self]


ALERT_SET = Subject("alert_set")


def find_subject(act: acts.Act) -> Subject | None:
    """Corrections have none: they add to each other, and only `Undo` takes one back."""
    match act:
        case acts.Adopt() | acts.RollBack():
            return ALERT_SET
        case acts.Pin() | acts.Disable():
            return Subject("rule", act.kept.only_rule.id)
        case acts.Unpin() | acts.Enable():
            return Subject("rule", act.rule)
        case acts.Acknowledge():
            return Subject("outcome", act.alert)
        case acts.Close():
            return Subject("closing", act.alert)
        case acts.Snooze() | acts.Unsnooze():
            return Subject("snooze", act.entity)
    return None
