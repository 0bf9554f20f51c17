"""A small EASE model of high ratings, with ids that are numbers, and its lists by hand."""

import numpy as np
import pandas as pd

from fairneg import load_data, save_model, train


def ratings():
    rng, users = np.random.default_rng(0), ["007", "7", *map(str, range(101, 160))]
    rows = [
        (user, str(item), "AB"[item % 2], rng.choice([1, 5, 5]))
        for user in users
        for item in rng.permutation(range(10, 30))[:12]
    ]
    return pd.DataFrame(rows, columns=["user", "item", "category", "rating"])


def rated_model(folder):
    result = train(load_data(ratings(), min_rating=4), method="ease", ks=3)
    save_model(result, folder)
    return result


def expected_items(result, liked, seen=()):
    """Rank the other items by the sum of the liked ones' rows."""
    ids, similarity = result.data.item_ids, result.embeddings.parameters()["similarity"].numpy()
    scores = sum(similarity[ids.index(item)] for item in liked)
    ranked = (ids[at] for at in np.argsort(-scores, kind="stable"))
    return [item for item in ranked if item not in (*liked, *seen)]
