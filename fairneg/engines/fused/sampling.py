"""An epoch's triples from the compiled samplers."""

from collections.abc import Sequence

import numpy as np

from fairneg.data import Dataset
from fairneg.engines.fused import draws
from fairneg.engines.fused.simd import LANES, Floats, Ints
from fairneg.negatives import Negatives


class FusedSampler:
    """Its memory grows with the interactions and the items, never with their product."""

    def __init__(self, data: Dataset, per_pair: int) -> None:
        self.data = data
        counts = data.train.counts
        self.copies = per_pair * (counts < data.n_items).astype(np.int64)
        self.per_user = self.copies * counts
        self.group_starts = data.group_starts

    def _law(self, part: Negatives, final: Floats) -> draws.Law:
        n_items, weights = self.data.n_items, part.item_weights
        log_weights = np.zeros(n_items + LANES, np.float32)
        running, longest = np.zeros(0), 0.0
        if weights is not None:
            log_weights[:n_items] = np.log(weights)
            running = np.concatenate([[0], np.cumsum(weights)])
        if part.tau is not None:
            items = final[self.data.n_users :]
            longest = float(np.einsum("id,id->i", items, items).max()) ** 0.5
        return draws.Law(
            edges=np.array([0, n_items]) if part.group_p is None else self.group_starts,
            range_p=np.ones(1) if part.group_p is None else part.group_p,
            running=running,
            log_weights=log_weights,
            heat=0.0 if part.tau is None else 1 / part.tau,
            longest=longest,
            candidates=int(part.candidates),
        )

    def _scratch(self, seed: int, candidates: int) -> draws.Scratch:
        data, most = self.data, int(self.per_user.max()) + 1
        return draws.Scratch(
            state=np.array([seed], np.uint64),
            seen=np.zeros(data.n_items, np.uint8),
            logits=np.zeros(max(data.n_items, draws.ROUND) + 2 * LANES, np.float32),
            cumulative=np.empty(data.n_items + 1),
            proposals=np.empty(draws.ROUND + 1, np.int64),
            range_mass=np.empty(data.n_groups + 1),
            range_next=np.empty(data.n_groups + 1, np.int64),
            slots=np.empty(most, np.int64),
            ranges=np.empty(most * candidates, np.int64),
            pool=np.empty(most * candidates, np.int64),
        )

    def triples(self, mixture: Sequence[Negatives], final: Floats, seed: int) -> Ints:
        """(N, 3) shuffled triples whose negatives follow `mixture`."""
        pairs = self.data.train.starts, self.data.train.items, self.copies
        work = self._scratch(seed, max(part.candidates for part in mixture))
        triples = np.empty((self.per_user.sum(), 3), np.int64)
        shares = np.cumsum([0.0, *(part.share for part in mixture)])
        draws.lay_out(*pairs, shares, work.state, triples)
        for number, part in enumerate(mixture):
            draws.draw_negatives(final, *pairs, number, self._law(part, final), work, triples)
        draws.shuffle(triples, work.state, work.proposals)
        return triples
