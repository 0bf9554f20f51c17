"""Keep proposals ready for an asynchronous search, and make more in the background."""

import math
from collections import deque
from concurrent.futures import Executor, Future

from analysis.tracking.records import RUNNING
from sweeps.search.method_search import MethodSearch
from sweeps.search.proposer import Observation, Proposal

# A batch has one point for every this many trials so far. In a long search a fit takes longer, and
# each new result changes it less.
_TRIALS_PER_POINT = 12
# A batch is also enough for this fraction of a method's workers.
_WORKER_FRACTION = 0.25


class ProposalBuffer:
    """One method's points that are proposed but not yet trials. A restart drops them.

    Attributes:
        ready: The proposals, in the order in which they should become trials.
    """

    def __init__(self, search: MethodSearch, executor: Executor) -> None:
        self.search, self.executor = search, executor
        self.ready: deque[Proposal] = deque()
        self.job: Future[list[Proposal]] | None = None
        self.n_batches = 0

    def _collect(self) -> None:
        if self.job is not None and self.job.done():
            self.ready += self.job.result()
            self.job = None

    def refill(self, workers: float) -> None:
        """Take a finished batch, and start another if less than half of one is left."""
        self._collect()
        search, n_trials = self.search, len(self.search.trials)
        growth = min(n_trials // _TRIALS_PER_POINT, search.proposer.max_batch)
        wanted = max(math.ceil(_WORKER_FRACTION * workers), growth)
        size = min(wanted, search.proposer.max_batch, search.budget - n_trials - len(self.ready))
        if self.job is None and size > 0 and 2 * len(self.ready) < wanted:
            self.n_batches += 1
            history = list(search.history(n_trials, reranked=self.n_batches % 2 == 0))
            history += [Observation(point, RUNNING, None, notes) for point, notes in self.ready]
            self.job = self.executor.submit(search.proposer.propose_batch, history, size)
            self._collect()
