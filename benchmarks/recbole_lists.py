"""Train RecBole's BPR and write its lists. This runs in its environment, and prints its metrics.

Arguments: the folder of the atomic files, the file to write, k, and the number of candidates.
"""

import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import torch

_EPOCHS = 10
_METRICS = {"ndcg": "ndcg", "recall": "recall", "precision": "precision", "mrr": "mrr"}
_METRICS |= {"hit": "hit_rate"}


def main(folder: Path, file: Path, k: int, candidates: int) -> None:
    # RecBole 1.2.1 uses names that NumPy 2 removed.
    vars(np).update(float_=np.float64, complex_=np.complex128, unicode_=np.str_)
    from recbole.config import Config
    from recbole.data import create_dataset, data_preparation
    from recbole.model.general_recommender.bpr import BPR
    from recbole.trainer import Trainer
    from recbole.utils import init_seed
    from recbole.utils.case_study import full_sort_topk

    torch.set_num_threads(1)
    settings = {
        "data_path": str(folder.parent),
        "benchmark_filename": ["train", "valid", "test"],
        "load_col": {"inter": ["user_id", "item_id"]},
        "learning_rate": 0.005,
        "eval_batch_size": 2**19,
        "metrics": list(_METRICS),
        "topk": [k],
        "valid_metric": f"NDCG@{k}",
        "metric_decimal_place": 10,
        "use_gpu": False,
    }
    config = Config(model="BPR", dataset=folder.name, config_dict=settings)
    init_seed(0, True)
    train, valid, test = data_preparation(config, dataset := create_dataset(config))
    trainer = Trainer(config, BPR(config, train._dataset))
    for epoch in range(_EPOCHS):
        trainer._train_epoch(train, epoch)
    # The validation loader hides only the training items, but knows only its own users. So users
    # with nothing but test items come from the other one, which hides nothing more from them.
    frames = []
    for users, loader in (
        (valid.uid_list, valid),
        (np.setdiff1d(test.uid_list, valid.uid_list), test),
    ):
        if len(users):
            scores, items = full_sort_topk(np.array(users), trainer.model, loader, candidates)
            rows = {
                "user_id:token": dataset.id2token("user_id", np.array(users)).repeat(candidates),
                "item_id:token": dataset.id2token("item_id", items).ravel(),
                "score:float": scores.numpy().ravel(),
            }
            frames.append(pd.DataFrame(rows))
    pd.concat(frames).to_csv(file, sep="\t", index=False)
    found = {}
    for name, loader in {"valid": valid, "test": test}.items():
        values = trainer.evaluate(loader, load_best_model=False)
        found[name] = {ours: float(values[f"{own}@{k}"]) for own, ours in _METRICS.items()}
    print(json.dumps(found))


if __name__ == "__main__":
    _, where, out, cutoff, count = sys.argv
    del sys.argv[1:]  # RecBole reads settings from the command line.
    main(Path(where), Path(out), int(cutoff), int(count))
