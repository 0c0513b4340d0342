"""The alert set as a scikit-learn estimator."""

from dataclasses import dataclass, replace
from itertools import chain, count
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils.multiclass import check_classification_targets, type_of_target
from sklearn.utils.validation import (
    check_array,
    check_consistent_length,
    check_is_fitted,
    column_or_1d,
)

from qarma.core.alerts.saved_sets import Tested, TestedTarget
from qarma.core.api.estimators import Names, group_rows, read_table
from qarma.core.api.rule_sets import RuleSet
from qarma.core.base.arrays import Flags, Floats
from qarma.core.base.errors import InputError
from qarma.core.events.fields import Role, Roles
from qarma.core.events.frames import make_table
from qarma.core.events.tables import Table
from qarma.core.events.values import fold
from qarma.core.histories.derived.checks import require_derivable
from qarma.core.histories.derived.deriving import derive_everything, looks_back
from qarma.core.histories.outcomes import Labelled
from qarma.core.histories.table import Histories
from qarma.core.histories.targets import Target
from qarma.core.learning import learn
from qarma.core.options import Options
from qarma.core.rules.firing import Firer

_SLIVER = 1e-6  # keeps a probability on its side of a half, and in its order


@dataclass(kw_only=True, eq=False, repr=False)  # scikit-learn hashes and prints its estimators
class AlertClassifier(ClassifierMixin, BaseEstimator):  # type: ignore[misc]
    """Learns an alert set as `backtest` does, and predicts a failure where one of its rules fires.

    Each row of `X` is a reading, and `y` has two classes. A DataFrame may hold texts, missing
    values, and the columns that name the `entity` and the `time`. The parameters are the options of
    `qarma backtest`, and `None` leaves an option at its default.

    `pos_label` is the class of failures. It is the greater of two numbers, or the rarer of two
    texts, unless it is given. After `fit`, `rules_` is the alert set; its `notices` say why, if it
    is empty.
    """

    __metadata_request__fit: ClassVar = {"groups": True}

    entity: Names = None
    time: Names = None
    ignore: Names = None
    horizon: str | float | None = None
    lead: str | float | None = None
    timezone: str | None = None
    failure_end: str | None = None
    merge_failures: str | float | None = None
    running: str | None = None
    settle: str | float | None = None
    valid: Names = None
    category: Names = None
    derive: Names = None
    precision: float | None = None
    false_alarm_rate: float | None = None
    failure_cost: float | None = None
    visit_cost: float | None = None
    alert_rules: int | None = None
    generalize: bool = False
    support: float | None = None
    confidence: float | None = None
    max_items: int | None = None
    max_conditions: int | None = None
    bounds: str | None = None
    levels: int | str | None = None
    workers: int | None = None
    pos_label: Any = None

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        tags.input_tags.allow_nan = True
        return tags

    def fit(self, X: Any, y: Any, groups: Any = None) -> Self:
        """`groups` names each row's entity, if no column of `X` does."""
        table = read_table(self, X, is_training=True)
        is_failure = self._read_classes(y)
        check_consistent_length(range(table.length), is_failure, groups)
        given = self.get_params(deep=False)
        del given["pos_label"]
        target = _name_target(getattr(y, "name", None), table)
        options = Options.of(**given, target=[Target(target, ">=", 1.0)])
        table = replace(table, columns={**table.columns, target: is_failure.astype(np.float64)})
        histories, _ = group_rows(_add_entities(table, groups, options), options, True)
        require_derivable(histories, options)

        model = learn(histories, options)
        (alert_set,) = model.alert_sets
        notices = [*model.summary.notices, *filter(None, [alert_set.message])]
        notices += [f"warning: {warning.message}" for warning in alert_set.warnings]
        tested = Tested(1, 1, options.generalize, [TestedTarget.of(alert_set)])
        self.rules_ = RuleSet(alert_set.rules, options.data, notices, model.derivation, tested)
        self._options = options
        self._alert_rules, self._derivation = alert_set.rules, model.derivation
        # As in a backtest, a window in later data reaches back into the training data.
        self._earlier = histories if looks_back(options) else None
        self._quiet_risk = self._measure_quiet_risk(histories, options)
        return self

    def predict(self, X: Any) -> np.ndarray:
        """The class of failures for each row on which an alert rule fires, and else the other."""
        fired = self._fire(X).any(axis=0)
        predicted: np.ndarray = self.classes_[np.where(fired, self._failing, 1 - self._failing)]
        return predicted

    def predict_proba(self, X: Any) -> Floats:
        """A failure's probability is the confidence of the best rule that fires.

        Where none does, it is the share of failures that the rules missed among such rows in
        training. So that it agrees with `predict`, it is above a half exactly if a rule fires.
        """
        fired = self._fire(X)
        confidence = self._alert_rules.measure("confidence")
        by_rule = np.maximum(confidence, 0.5 + _SLIVER * (1 + confidence))
        risk = (fired * by_rule[:, None]).max(axis=0, initial=self._quiet_risk)
        return np.column_stack([1 - risk, risk] if self._failing else [risk, 1 - risk])

    def _fire(self, X: Any) -> Flags:
        """A row for each rule, and a column for each row of `X`."""
        check_is_fitted(self, "rules_")
        options = self._options
        histories, of_row = group_rows(read_table(self, X, is_training=False), options, False)
        derived = derive_everything(histories, options, self._derivation, self._earlier)
        return Firer(self._alert_rules, options.generalize).fired(derived.histories)[:, of_row]

    def _measure_quiet_risk(self, histories: Histories, options: Options) -> float:
        histories = derive_everything(histories, options, self._derivation).histories
        (outcomes,) = Labelled(histories, options).outcomes
        quiet = outcomes.known & ~Firer(self._alert_rules, options.generalize).any_fired(histories)
        return min(float((outcomes.positive & quiet).sum() / max(quiet.sum(), 1)), 0.5 - _SLIVER)

    def _read_classes(self, y: Any) -> Flags:
        """Sets `classes_`, and returns which rows are failures."""
        if y is None:
            raise ValueError("AlertClassifier requires y to be passed, but the target y is None")
        y = check_array(column_or_1d(y, warn=True), ensure_2d=False, dtype=None, input_name="y")
        check_classification_targets(y)
        if type_of_target(y, input_name="y") != "binary":
            raise ValueError("Only binary classification is supported: y must mark the failures")
        self.classes_, codes, counts = np.unique(y, return_inverse=True, return_counts=True)
        classes = self.classes_.tolist()
        if len(classes) < 2:
            raise ValueError("y has only one class; it needs failures and healthy rows")
        if self.pos_label is None:
            self._failing = 0 if isinstance(classes[0], str) and counts[0] < counts[1] else 1
        elif self.pos_label in classes:
            self._failing = classes.index(self.pos_label)
        else:
            raise ValueError(f"pos_label must be one of {classes}, not {self.pos_label!r}")
        is_failure: Flags = codes == self._failing
        return is_failure


def _name_target(given: Any, table: Table) -> str:
    """The name of `y`, if it has one: a column of that name is then kept out of the rules."""
    if isinstance(given, str) and given.strip() and Roles(Options()).of(given) is Role.DATA:
        return given.strip()
    taken = set(map(fold, table.columns))
    names = chain(["failure"], (f"failure{number}" for number in count(2)))
    return next(name for name in names if name not in taken)


def _add_entities(table: Table, groups: Any, options: Options) -> Table:
    roles = Roles(options)
    if groups is None or options.entity or table.name_fields(roles, Role.ENTITY):
        return table
    if options.derive and table.name_fields(roles, Role.TIME):
        raise InputError(
            "derive needs each row's entity in predict too: put it in a column of X, and name that "
            "column with entity="
        )
    entities = make_table(column_or_1d(groups).reshape(-1, 1), ["entity"])
    return replace(table, columns={**table.columns, **entities.columns})
