import pickle

import numpy as np
import pytest
from sklearn.base import clone, is_outlier_detector
from sklearn.utils.estimator_checks import check_estimator

from qarma import UnusualDetector
from tests.support.unusual import HEAT, machine, shift

PAST, LATER = machine("m", 600), shift(machine("m", 100, 600), HEAT, 6, 50, 60)


@pytest.mark.filterwarnings("ignore:no row will be an outlier")
def test_it_keeps_the_conventions_of_scikit_learn():
    reason = "they want outliers among healthy rows"
    wanting = dict.fromkeys(["check_outliers_train", "check_outliers_fit_predict"], reason)
    check_estimator(UnusualDetector(), expected_failed_checks=wanting, on_skip=None)
    assert is_outlier_detector(UnusualDetector())


def test_rows_without_times_are_each_judged_alone():
    past, later = (own.iloc[:, 2:].to_numpy() for own in (PAST, LATER))
    detector = clone(UnusualDetector()).fit(past)
    assert np.flatnonzero(detector.predict(later) == -1).tolist() == list(range(50, 60))
    assert detector.predict(later[::-1]).tolist() == detector.predict(later)[::-1].tolist()
    scores = detector.score_samples(later)
    assert detector.decision_function(later).tolist() == (scores - detector.offset_).tolist()
    assert scores[50:60].max() < -1 < scores[:50].min()
    assert set(UnusualDetector().fit_predict(np.vstack([past, later[55:56]]))) == {-1, 1}


def test_times_show_a_lasting_shift_and_rows_are_explained():
    past, later = (
        own.drop(columns="entity") for own in (PAST, shift(machine("m", 100, 600), HEAT, 1.5))
    )
    detector = pickle.loads(pickle.dumps(UnusualDetector(time="time").fit(past)))
    assert (detector.predict(later)[30:] == -1).mean() > 0.9
    (said,) = detector.explain(later)[-1]
    assert said.startswith(f"{HEAT} is 1.") and ", for 25 h" in said
    assert detector.explain(past[:3]) == [[], [], []]
    assert f"above_normal({HEAT}) >= 1 -> unusual" in map(str, detector.rules_)


def test_too_few_rows_get_a_warning():
    with pytest.warns(UserWarning, match="about 150 more are needed"):
        detector = UnusualDetector().fit(PAST[:50])
    assert set(detector.predict(LATER)) == {1}
