"""Many problems, or one search, in worker processes. Nothing here knows one method from another."""

from contextlib import AbstractContextManager, nullcontext
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from robustctl.outcome import Effort

MOST_PROCESSES = 1024


def with_jobs(effort: "Effort", jobs: int) -> AbstractContextManager["Effort"]:
    """One job loads nothing that several need."""
    if jobs == 1:
        return nullcontext(effort)
    from robustctl.batch.pool import pooled

    return pooled(effort, jobs)
