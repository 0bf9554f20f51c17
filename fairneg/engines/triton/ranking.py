"""The Triton engine's top-k lists, which reach the host in one transfer."""

from collections.abc import Sequence

import torch
import triton
import triton.language as tl
from triton.language import constexpr, tensor

from fairneg.engines.fused.counting import count_lists
from fairneg.engines.pytorch.ranking import TorchRanker
from fairneg.engines.triton import launching
from fairneg.engines.triton.rows import own_positions
from fairneg.metrics import RankingCounts, TopLists
from fairneg.scorers import SizedScorer

_MAX_ITEM = constexpr(2**31 - 1)
_CELLS_PER_TILE_ROW = 8


@triton.jit(do_not_specialize=["n_cells", "n_items"])
def sort_keys(
    scores: tensor, keys: tensor, n_cells: tensor, n_items: tensor, ROWS: constexpr
) -> None:
    """Write whole numbers that order a user's items by score, and equal scores by lower index.

    The low 32 bits are the largest index minus the item's, which is -1 for a known item.
    """
    cells = own_positions(ROWS)
    values = tl.load(scores + cells, cells < n_cells, other=0.0).to(tl.float32)
    bits = values.to(tl.int32, bitcast=True)
    ordered = tl.where(bits < 0, -(bits & _MAX_ITEM), bits).to(tl.int64)
    items = tl.where(values == float("-inf"), -1, cells % n_items)
    tl.store(keys + cells, (ordered << 32) + (_MAX_ITEM - items), cells < n_cells)


class TritonRanker(TorchRanker):
    """Breaks ties without asking the device whether there are any, and counts on the host."""

    name = "triton"

    def count(self, scorer: SizedScorer, ks: Sequence[int], out: TopLists) -> RankingCounts:
        """Count hits and exposure in every user's top k, for each k, and fill `out`."""
        blocks, rows = [], launching.tile(1)["ROWS"] * _CELLS_PER_TILE_ROW
        for _, _, scores in self._score_blocks(scorer):
            keys = torch.empty(scores.shape, dtype=torch.int64, device=self.device)
            arguments = scores.contiguous(), keys, keys.numel(), scorer.n_items
            launching.launch(sort_keys, keys.numel(), *arguments, ROWS=rows)
            blocks.append(keys.topk(max(ks)).values)
        lists = out if len(out.items) else TopLists.empty(len(self.users), max(ks))
        if blocks:
            items = _MAX_ITEM.value - (torch.cat(blocks) & 0xFFFFFFFF)
            lists.items[:] = items.int().cpu().numpy()
        return count_lists(lists, self.held_out.pairs, scorer.n_items, ks)
