from collections import Counter

import pytest

from fairneg import load_model, save_model, train
from tests.support.datasets import item_sets, random_dataset


@pytest.mark.parametrize("seed", range(3))
def test_each_user_gets_the_unseen_items_with_the_most_training_interactions(seed, tmp_path):
    data = random_dataset(seed, 12, (9, 6), density=0.3)
    save_model(train(data, method="pop", ks=3), tmp_path)
    lists = load_model(tmp_path).recommend(k=15, exclude="train")
    counts = Counter(item for row in item_sets(data.train) for item in row)
    expected = [
        (f"u{user}", f"i{item}", pytest.approx(counts[item] / 12))
        for user, seen in enumerate(item_sets(data.train))
        for item in sorted(set(range(15)) - seen, key=lambda item: (-counts[item], item))
    ]
    assert list(zip(lists.user, lists.item, lists.score, strict=True)) == expected
