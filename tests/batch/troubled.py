"""Jobs that misbehave as a native library might. Workers import this module by name."""

import os
import signal
import time
from pathlib import Path

from threadpoolctl import threadpool_info

from robustctl.batch.dispatch import dispatch
from robustctl.batch.job import Job
from robustctl.reader.source import Source


class Troubled(Job):
    def run(self):
        trouble = self.source.data["title"]
        if trouble == "hang":
            time.sleep(3600)
        if trouble == "crash":
            os.kill(os.getpid(), signal.SIGKILL)
        assert {pool["num_threads"] for pool in threadpool_info()} == {1}
        return super().run()


class Endless(Job):
    def run(self):
        Path(self.source.data["title"]).write_text(str(os.getpid()))
        time.sleep(3600)


def outcomes(troubles, crew):
    """A (status, message) for each job, in order."""
    keys = {"method": "margin", "polynomial": [1, [1, 2]]}
    limits = {"hang": {"time_limit": 0.01}}
    sources = (Source.of(keys | limits.get(each, {}) | {"title": each}, "p") for each in troubles)
    jobs = (Troubled(index, source, "figures") for index, source in enumerate(sources))
    finished = []
    assert dispatch(jobs, crew, finished.extend) is None
    assert sorted(each.index for each in finished) == list(range(len(troubles)))
    return [(each.status, each.message) for each in sorted(finished, key=lambda each: each.index)]
