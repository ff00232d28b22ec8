"""The Python interface leaves the process as it found it, whatever threads call it."""

import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from flint import ctx
from threadpoolctl import threadpool_info, threadpool_limits

import robustctl
from robustctl.errors import library_warnings

PROBLEMS = [
    {"method": "margin", "plant": {"num": [1], "den": [1, [1, 2], [2, 3]]}, "controller": 1},
    {"method": "kharitonov-sof", "plant": {"num": [1], "den": [1, [1, 2]]}},
]


def settings():
    threads = [pool["num_threads"] for pool in threadpool_info()]
    random = np.random.get_state()[1].tobytes()
    return [*warnings.filters], ctx.prec, ctx.cap, np.geterr(), threads, random


def result_of(problem):
    result = robustctl.solve(problem)
    assert result
    assert not result.verify()
    return result.document["result"]


def test_threads_get_the_same_results_and_change_no_setting():
    alone, interval = [*map(result_of, PROBLEMS)], sys.getswitchinterval()
    with threadpool_limits(2), ThreadPoolExecutor(4) as threads:
        before = settings()
        sys.setswitchinterval(1e-5)
        try:
            assert [*threads.map(result_of, PROBLEMS * 3)] == alone * 3
        finally:
            sys.setswitchinterval(interval)
        assert settings() == before


def test_a_librarys_warnings_are_filtered_in_one_thread_only():
    with warnings.catch_warnings(record=True, action="always") as seen:
        with library_warnings("ignore"), ThreadPoolExecutor(1) as other:
            warnings.warn("the library's", stacklevel=1)
            other.submit(warnings.warn, "the caller's").result()
            with library_warnings("error", "damaged"), pytest.raises(UserWarning):
                warnings.warn("damaged file", stacklevel=1)
            other.submit(warnings.filterwarnings, "ignore", "dull").result()
        warnings.warn("dull", stacklevel=1)
        warnings.warn("later", stacklevel=1)
    assert [str(each.message) for each in seen] == ["the caller's", "later"]
