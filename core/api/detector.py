"""The rules for what is unusual, as a scikit-learn estimator."""

import warnings
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, OutlierMixin
from sklearn.utils.validation import check_is_fitted

from qarma.core.alerts.evaluator import AlertEvaluator
from qarma.core.alerts.saved_sets import Tested, TestedTarget
from qarma.core.api.estimators import Names, group_rows, read_table
from qarma.core.api.rule_sets import RuleSet
from qarma.core.base.arrays import Floats, Ints
from qarma.core.events.mapped import VALUE, Column
from qarma.core.files.added_fields import add_file_entity
from qarma.core.histories.derived.checks import require_derivable
from qarma.core.histories.derived.deriving import Derived, derive_everything
from qarma.core.histories.table import Histories
from qarma.core.learning import learn
from qarma.core.options import Options


@dataclass(kw_only=True, eq=False, repr=False)  # scikit-learn hashes and prints its estimators
class UnusualDetector(OutlierMixin, BaseEstimator):  # type: ignore[misc]
    """Learns what is normal as `backtest --unusual` does, and marks the rows that depart from it.

    Each row of `X` is a reading. A DataFrame may hold texts, missing values, and the columns that
    name the `entity` and the `time`. With times, a lasting shift is found too; without them, each
    row is judged alone. The parameters are the options of `qarma backtest`.

    After `fit`, `rules_` is the alert set; its `notices` say how far it can be trusted. No share of
    the training rows is taken to be outliers, so on healthy data there may be none.
    """

    entity: Names = None
    time: Names = None
    ignore: Names = None
    timezone: str | None = None
    running: str | None = None
    settle: str | float | None = None
    valid: Names = None
    category: Names = None
    hold: Names = None
    reset_on: Names = None
    alert_budget: str | None = None

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def fit(self, X: Any, y: Any = None) -> Self:
        """`y` is ignored."""
        options = Options.of(**self.get_params(deep=False), unusual=True)
        histories, _ = self._read(X, options, is_training=True)
        require_derivable(histories, options)
        model = learn(histories, options)
        (alert_set,) = model.alert_sets
        if not len(alert_set.rules):
            warnings.warn(f"no row will be an outlier: {alert_set.message}", stacklevel=2)
        notices = [*model.summary.notices, *filter(None, [alert_set.message])]
        tested = Tested(1, 1, False, [TestedTarget.of(alert_set)])
        self.rules_ = RuleSet(alert_set.rules, options.data, notices, model.derivation, tested)
        self.offset_ = float(np.nextafter(-1, 0))  # a rule fires from its limit on
        self._options, self._model = options, model
        # As in a backtest, a window in later data reaches back into the training data.
        self._earlier = None if np.isnan(histories.keys.time).all() else histories
        return self

    def predict(self, X: Any) -> Ints:
        """-1 for each row on which a rule fires, and else 1."""
        return np.where(self.decision_function(X) < 0, -1, 1)

    def decision_function(self, X: Any) -> Floats:
        """Below 0 for an outlier."""
        return self.score_samples(X) - self.offset_

    def score_samples(self, X: Any) -> Floats:
        """Minus the multiple of its limit that a row's most unusual sensor reaches."""
        derived, of_row = self._derive(X)
        greatest = np.zeros(len(derived.histories))
        for item in self._model.derivation.watched:
            rows, _, scores = derived.histories.column(Column(item, VALUE))
            greatest[rows] = np.maximum(greatest[rows], scores)
        lowered: Floats = -greatest[of_row]
        return lowered

    def explain(self, X: Any) -> list[list[str]]:
        """For each row, a sentence about each sensor that is unusual, the strongest first."""
        derived, of_row = self._derive(X)
        view = AlertEvaluator(self._model.alert_sets[0].rules, generalize=False).view(derived)
        causes = {row: view.find_cause(row) for row in np.flatnonzero(view.firing).tolist()}
        said = {row: [own.text for own in cause.departures] for row, cause in causes.items()}
        return [said.get(row, []) for row in of_row.tolist()]

    def _derive(self, X: Any) -> tuple[Derived, Ints]:
        check_is_fitted(self, "rules_")
        histories, of_row = self._read(X, self._options, is_training=False)
        derivation = self._model.derivation
        return derive_everything(histories, self._options, derivation, self._earlier), of_row

    def _read(self, X: Any, options: Options, *, is_training: bool) -> tuple[Histories, Ints]:
        table = add_file_entity(read_table(self, X, is_training=is_training), options)
        return group_rows(table, options, is_training)
