"""A caller gets its warnings and its threads back, whichever of its calls ends last."""

import warnings

from threadpoolctl import threadpool_info

from qarma.core.alerts.libraries import load_libraries, restrain_libraries


def describe():
    return list(warnings.filters), [pool["num_threads"] for pool in threadpool_info()]


def test_calls_that_overlap_leave_all_as_it_was():
    load_libraries()
    before, first, second = describe(), restrain_libraries(), restrain_libraries()
    first.__enter__()
    second.__enter__()
    first.__exit__(None, None, None)
    assert warnings.filters[0][0] == "ignore" and set(describe()[1]) == {1}
    second.__exit__(None, None, None)
    assert describe() == before
