"""Turn a trained model into the tensors that are saved."""

from collections.abc import Mapping

import numpy as np
import torch
from numpy.typing import NDArray
from safetensors.torch import save

from fairneg.evaluation.checked_scorer import checked
from fairneg.reranking.weights import GroupWeights
from fairneg.scorers import as_builtin
from fairneg.scorers.reweighting import reweighted
from fairneg.scorers.score_table import StoredScoreTable
from fairneg.serving.recommender import block_users, top_k
from fairneg.system.runtime import computing
from fairneg.training.result import Result

# A table of scores has about this many, or else this many per user.
_TABLE_CELLS, _MIN_DEPTH = 2**23, 100


def _score_table(result: Result, weights: Mapping[str, NDArray]) -> dict[str, NDArray]:
    """Return the scores of each user's known items, and of their best others under `weights`."""
    data, device = result.data, torch.device(result.device or "cpu")
    scorer, known = checked(result.embeddings, data.n_items, device), data.all_interactions()
    depth = min(max(_TABLE_CELLS // data.n_users, _MIN_DEPTH, *result.config.ks), data.n_items)
    counts, items, values, known_users = [np.zeros(1, np.int64)], [], [], known.users
    for users in torch.arange(data.n_users).split(min(block_users(data.n_items), 256)):
        with computing(result.config.threads, result.seed, device):
            scores = scorer.scores(users.to(device)).cpu().numpy()
        first = int(users[0])
        pairs = slice(known.starts[first], known.starts[first + len(users)])
        is_kept = np.zeros(scores.shape, bool)
        is_kept[known_users[pairs] - first, known.items[pairs]] = True
        best = top_k(np.where(is_kept, -np.inf, reweighted(scores, weights, users.numpy())), depth)
        np.put_along_axis(is_kept, best, True, 1)
        counts.append(is_kept.sum(1))
        items.append(is_kept.nonzero()[1].astype(np.int32))
        values.append(scores[is_kept])
    parts = np.concatenate(counts).cumsum(), np.concatenate(items), np.concatenate(values)
    size = np.array([data.n_items, depth])
    return dict(zip(StoredScoreTable.tensors, (*parts, size), strict=True))


def _group_weights(result: Result, fitted: GroupWeights) -> dict[str, NDArray]:
    data, weights = result.data, dict[str, NDArray]()
    by_item = np.array([each.of_items(data.membership) for each in (*fitted.by_user_group, fitted)])
    if fitted.by_user_group and data.user_groups is not None:
        weights["user_groups"] = data.user_groups
    else:
        by_item = by_item[0]
    if fitted.user_scales is not None:
        weights["user_scales"] = fitted.user_scales
        weights["floor"] = np.array([fitted.noise, result.config.ks[0]])
    multipliers, offsets = np.moveaxis(by_item, -2, 0).copy()
    return weights | {"item_multipliers": multipliers, "item_offsets": offsets}


def saved_tensors(result: Result) -> dict[str, NDArray]:
    """Return any group weights, with a built-in scorer's tensors or else a table of scores."""
    weights = {} if result.reranking is None else _group_weights(result, result.reranking.weights)
    if (scorer := as_builtin(result.embeddings)) is None:
        return weights | _score_table(result, weights)
    return weights | {
        name: (each.float() if each.is_floating_point() else each)
        .detach()
        .cpu()
        .contiguous()
        .numpy()
        for name, each in scorer.parameters().items()
    }


def saved_state_dict(result: Result) -> bytes | None:
    """Return the dense tensors of a user's `nn.Module` as safetensors, for them to load again."""
    if not isinstance(result.embeddings, torch.nn.Module):
        return None
    state = result.embeddings.state_dict().items()
    dense = {k: v for k, v in state if isinstance(v, torch.Tensor) and v.layout == torch.strided}
    return save({name: each.cpu().clone().contiguous() for name, each in dense.items()})
