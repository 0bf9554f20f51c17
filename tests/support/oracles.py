"""Slow, literal implementations of the definitions. They share no code with the package."""

from collections import Counter
from math import exp, log, log2, sqrt
from statistics import mean, pstdev

import torch
from scipy.stats import chi2

from tests.support.datasets import item_sets


def relative_spread(rates):
    return pstdev(rates) / mean(rates) if any(rates) else sqrt(len(rates) - 1)


def _user_group_metrics(users, groups, k):
    """Return the metrics over user groups, from each user's (group, NDCG, hits, held-out items)."""
    ndcgs, hits, relevant_counts = {}, Counter(), Counter()
    for user_group, ndcg, found, relevant in (user for user in users if user[0] is not None):
        ndcgs.setdefault(user_group, []).append(ndcg)
        hits.update(f"{user_group} x g{groups[item]}" for item in found)
        relevant_counts.update(f"{user_group} x g{groups[item]}" for item in relevant)
    means = {name: mean(values) for name, values in ndcgs.items()}
    cells = {cell: hits[cell] / count for cell, count in relevant_counts.items()}
    return (
        {f"user_gap_at_{k}": max(means.values()) - min(means.values())}
        | {f"intersection_disp_at_{k}": relative_spread(list(cells.values()))}
        | {f"ndcg_at_{k}/{name}": value for name, value in means.items()}
        | {f"cell_recall_at_{k}/{cell}": value for cell, value in cells.items()}
    )


def user_groups_of(data):
    """Return each user's group name or None, or None for data without user groups."""
    if data.user_groups is not None:
        return [data.user_group_names[g] if g >= 0 else None for g in data.user_groups]


def metrics(scores, known, held_out, groups, k, user_groups=None):
    """Return every metric at k. The first three arguments and the last have one row per user."""
    items, names = range(len(groups)), sorted(set(groups))
    precisions, recalls, ndcgs, users, hit_ranks = [], [], [], [], []
    hits, relevant_counts, listed, eligible, exposure, attention = (Counter() for _ in range(6))
    for user, (row, seen, relevant) in enumerate(zip(scores, known, held_out, strict=True)):
        if not relevant:
            continue
        unseen = [item for item in items if item not in seen]
        top = sorted(unseen, key=row.__getitem__, reverse=True)[:k]
        found = [item for item in top if item in relevant]
        hit_ranks.append(([top.index(item) + 1 for item in found], len(relevant)))
        precisions.append(len(found) / k)
        recalls.append(len(found) / len(relevant))
        gain = sum(1 / log2(rank + 1) for rank, item in enumerate(top, 1) if item in relevant)
        ndcgs.append(gain / sum(1 / log2(rank + 2) for rank in range(min(k, len(relevant)))))
        users.append((user_groups and user_groups[user], ndcgs[-1], found, relevant))
        for counter, members in (
            (hits, found),
            (relevant_counts, relevant),
            (listed, top),
            (eligible, unseen),
        ):
            counter.update(groups[item] for item in members)
        exposure.update(top)
        for rank, item in enumerate(top, 1):
            attention[groups[item]] += 1 / log2(rank + 1)
    precision, recall = mean(precisions), mean(recalls)
    group_recalls = [hits[group] / relevant_counts[group] for group in names]
    sizes = Counter(groups)
    times = Counter(exposure[item] for item in items)
    differences = sum(abs(a - b) * times[a] * times[b] for a in times for b in times)
    values = {
        "ndcg": mean(ndcgs),
        "precision": precision,
        "recall": recall,
        "f1": 2 / (1 / precision + 1 / recall) if recall else 0,
        "recall_disp": relative_spread(group_recalls),
        "recall_min": min(group_recalls),
        "recall_avg": mean(group_recalls),
        "exposure_disp": relative_spread([attention[group] / sizes[group] for group in names]),
        "exposure_min": min(
            attention[g] / attention.total() * len(items) / sizes[g] for g in names
        ),
        "rsp": relative_spread([listed[group] / eligible[group] for group in names]),
        "gini": differences / (2 * len(items) * exposure.total()),
        "coverage": len(exposure) / len(items),
        "mrr": mean(1 / ranks[0] if ranks else 0 for ranks, _ in hit_ranks),
        "hit_rate": mean(1 if ranks else 0 for ranks, _ in hit_ranks),
        "map": mean(sum(n / r for n, r in enumerate(ranks, 1)) / size for ranks, size in hit_ranks),
    }
    result = {f"{name}_at_{k}": value for name, value in values.items()}
    per_item = attention.total() / len(items)
    result |= {f"exposure_at_{k}/g{g}": attention[g] / sizes[g] / per_item for g in names}
    result |= _user_group_metrics(users, groups, k) if user_groups else {}
    return result | {f"recall_at_{k}/g{group}": group_recalls[group] for group in names}


def sigmoid(x):
    return 1 / (1 + exp(-x))


def _normalised(weights):
    total = sum(weights.values())
    return {key: weight / total for key, weight in weights.items()}


def negative_distribution(
    row, seen, groups, group_p=None, item_weights=None, tau=None, candidates=1
):
    """Return one user's probability of each unseen item (Eqs. 7 and 8), given the scores `row`."""
    weights = {
        item: (1 if item_weights is None else item_weights[item])
        * (1 if tau is None else exp(sigmoid(row[item]) / tau))
        for item in range(len(groups))
        if item not in seen
    }
    distribution = _normalised(weights)
    if group_p is not None:
        for group, p in _normalised({groups[i]: group_p[groups[i]] for i in weights}).items():
            within = _normalised({i: w for i, w in weights.items() if groups[i] == group})
            distribution |= {item: p * share for item, share in within.items()}
    # The CDF of the best of n draws is the n-th power of the CDF of one draw.
    best, below = {}, 0.0
    for item in sorted(distribution, key=row.__getitem__):
        best[item] = (below + distribution[item]) ** candidates - below**candidates
        below += distribution[item]
    return best


def mixture_distribution(row, seen, groups, components):
    """Return the mixture of Eq. 9. Each component holds the arguments of a `Negatives`."""
    distribution, total = Counter(), sum(component.get("share", 1) for component in components)
    for component in components:
        arguments = {key: value for key, value in component.items() if key != "share"}
        for item, p in negative_distribution(row, seen, groups, **arguments).items():
            distribution[item] += p * component.get("share", 1) / total
    return distribution


def chi_square(counts, distribution):
    """Return the statistic and degrees of freedom, pooling rare cells until 10 are expected."""
    total, cells = sum(counts), [[0, 0.0]]
    for item in sorted(distribution, key=distribution.get):
        if cells[-1][1] >= 10:
            cells.append([0, 0.0])
        cells[-1][0] += counts[item]
        cells[-1][1] += total * distribution[item]
    return sum((observed - expected) ** 2 / expected for observed, expected in cells), len(
        cells
    ) - 1


def assert_draws_follow(triples, data, scores, components):
    """Assert that no negative is a positive, and test the fit per user and over all users."""
    cells = triples[:, 0].long() * data.n_items + triples[:, 2]
    table = cells.bincount(minlength=data.n_users * data.n_items).view(data.n_users, -1).tolist()
    groups, total, total_degrees = data.item_groups.tolist(), 0, 0
    for user, (counts, seen) in enumerate(zip(table, item_sets(data.train), strict=True)):
        assert not any(counts[item] for item in seen), f"user {user} drew a positive"
        assert any(counts) == (0 < len(seen) < data.n_items), f"user {user}'s number of draws"
        if any(counts):
            statistic, degrees = chi_square(
                counts, mixture_distribution(scores[user], seen, groups, components)
            )
            assert not degrees or chi2.sf(statistic, degrees) > 1e-7, f"misfit for user {user}"
            total, total_degrees = total + statistic, total_degrees + degrees
    assert chi2.sf(total, total_degrees) > 1e-5, "misfit over all users"


def final_embeddings(table, data, backbone, layers=3):
    """Return the table for MF, or LightGCN's propagation of it with a dense adjacency matrix."""
    if backbone == "mf":
        return table
    adjacency = table.new_zeros(len(table), len(table))
    for user, items in enumerate(item_sets(data.train)):
        for item in items:
            adjacency[user, data.n_users + item] = adjacency[data.n_users + item, user] = 1
    scale = adjacency.sum(1).clamp_min(1).rsqrt()
    adjacency = scale[:, None] * adjacency * scale
    return sum(adjacency.matrix_power(n) for n in range(layers + 1)) @ table / (layers + 1)


def all_scores(table, data, backbone, layers=3):
    final = final_embeddings(table.detach().double(), data, backbone, layers)
    return (final[: data.n_users] @ final[data.n_users :].T).tolist()


def batch_losses(table, final, triples, n_users, l2):
    """Return mean BPR (Eq. 1), and l2 times the 3B base embeddings' squared norms over 2B."""
    bpr = norms = 0
    for user, positive, negative in (triples + torch.tensor([0, n_users, n_users])).tolist():
        bpr = bpr - (final[user] @ final[positive] - final[user] @ final[negative]).sigmoid().log()
        norms = norms + table[[user, positive, negative]].square().sum()
    return bpr / len(triples), l2 * norms / (2 * len(triples))


def group_bce(scores, data):
    """Return each group's mean binary cross-entropy on its training pairs (Eq. 3)."""
    losses = [[] for _ in data.group_names]
    for row, items in zip(scores, item_sets(data.train), strict=True):
        for item in items:
            losses[data.item_groups[item]].append(-log(sigmoid(row[item])))
    return [mean(group) for group in losses]
