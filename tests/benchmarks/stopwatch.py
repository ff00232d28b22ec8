"""Imported as a process starts, this logs the seconds of every solve and check to $STOPWATCH.

Timing them within the sweep itself keeps the noise of a second run out of a small difference.
"""

import os
import time
from dataclasses import replace
from functools import wraps

from robustctl.registry import Method

_load = Method.load


def _logged(stage):
    @wraps(stage)
    def run(*arguments):
        start = time.perf_counter()
        value = stage(*arguments)
        seconds = time.perf_counter() - start
        with open(os.environ["STOPWATCH"], "a") as log:
            print(seconds, file=log)
        return value

    return run


def _load_logged(method):
    stages = _load(method)
    return replace(stages, solve=_logged(stages.solve), check=_logged(stages.check))


Method.load = _load_logged
