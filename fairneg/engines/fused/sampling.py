"""The fused engine's negative sampler, which prepares and calls the sampling kernels."""

from collections.abc import Sequence

import numpy as np

from fairneg.data import Dataset
from fairneg.engines.fused import draws
from fairneg.engines.fused.simd import LANES, Floats, Ints
from fairneg.engines.negatives import Negatives


class FusedSampler:
    """Samples an epoch's triples in memory linear in the interactions and the items."""

    def __init__(self, data: Dataset, per_pair: int) -> None:
        self.data = data
        counts = data.train.counts
        self.per_pair = per_pair * (counts < data.n_items).astype(np.int64)
        self.per_user = self.per_pair * counts
        self.group_starts = data.membership.sampled_starts

    def _distribution(self, component: Negatives, final: Floats) -> draws.Distribution:
        n_items, weights = self.data.n_items, component.item_weights
        log_weights = np.zeros(n_items + LANES, np.float32)
        cumulative_weights, max_item_norm = np.zeros(0), 0.0
        if weights is not None:
            log_weights[:n_items] = np.log(weights)
            cumulative_weights = np.concatenate([[0], np.cumsum(weights)])
        if component.tau is not None:
            items = final[self.data.n_users :]
            max_item_norm = float(np.einsum("id,id->i", items, items).max()) ** 0.5
        return draws.Distribution(
            edges=np.array([0, n_items]) if component.group_p is None else self.group_starts,
            range_p=np.ones(1) if component.group_p is None else component.group_p,
            cumulative_weights=cumulative_weights,
            log_weights=log_weights,
            inverse_tau=0.0 if component.tau is None else 1 / component.tau,
            max_item_norm=max_item_norm,
            candidates=int(component.candidates),
        )

    def _scratch(self, seed: int, candidates: int) -> draws.Scratch:
        data, capacity = self.data, int(self.per_user.max()) + 1
        return draws.Scratch(
            state=np.array([seed], np.uint64),
            seen=np.zeros(data.n_items, np.uint8),
            logits=np.zeros(max(data.n_items, draws.CHUNK) + 2 * LANES, np.float32),
            cumulative=np.empty(data.n_items + 1),
            proposals=np.empty(draws.CHUNK + 1, np.int64),
            range_mass=np.empty(len(self.group_starts)),
            range_next=np.empty(len(self.group_starts), np.int64),
            slots=np.empty(capacity, np.int64),
            ranges=np.empty(capacity * candidates, np.int64),
            pool=np.empty(capacity * candidates, np.int64),
        )

    def triples(self, mixture: Sequence[Negatives], final: Floats, seed: int) -> Ints:
        """Return (N, 3) shuffled triples whose negatives are sampled from `mixture`."""
        pairs = self.data.train.starts, self.data.train.items, self.per_pair
        scratch = self._scratch(seed, max(component.candidates for component in mixture))
        triples = np.empty((self.per_user.sum(), 3), np.int64)
        shares = np.cumsum([0.0, *(component.share for component in mixture)])
        draws.write_pairs(*pairs, shares, scratch.state, triples)
        for index, component in enumerate(mixture):
            distribution = self._distribution(component, final)
            draws.draw_negatives(final, *pairs, index, distribution, scratch, triples)
        draws.shuffle(triples, scratch.state, scratch.proposals)
        return triples
