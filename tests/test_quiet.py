import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
from sklearn.utils.parallel import Parallel, delayed

from snpcvx._quiet import ignoring


def test_threads_that_overlap_ignore_only_their_own_warnings_and_leave_no_filter():
    before, inside, left = list(warnings.filters), threading.Event(), threading.Event()

    def other():
        with ignoring("Slow"):
            inside.set()
            left.wait()
            warnings.warn("Slow solve", stacklevel=1)

    with ThreadPoolExecutor(1) as pool:
        try:
            with ignoring(RuntimeWarning):
                future = pool.submit(other)
                inside.wait()
                warnings.warn("Overflow", RuntimeWarning, stacklevel=1)
                with pytest.raises(UserWarning):
                    warnings.warn("Slow solve", stacklevel=1)
        finally:
            left.set()
        future.result()
    assert warnings.filters == before


def test_scikit_learn_can_hand_the_filters_to_its_tasks():
    with ignoring("Slow", RuntimeWarning):
        assert Parallel()([delayed(abs)(-1)]) == [1]
