"""Other libraries' recommenders behind one interface, each with its grid of settings."""

import logging
import subprocess
import sys
import tempfile
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import chdir
from itertools import count
from pathlib import Path
from typing import Any, ClassVar
from unittest.mock import patch

import numpy as np
import pandas as pd
import scipy.sparse
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from fairneg.data import Dataset

K, THREADS = 20, 2

Ids = NDArray[np.integer]
Settings = dict[str, Any]
Checkpoint = Callable[[Any], None]


class Peer(ABC):
    """A recommender with the training split in its own format, which is made outside the timing."""

    grid: ClassVar[list[Settings]]
    packages = ""
    """What to install beside fairneg's development environment."""

    def __init__(self, data: Dataset) -> None:
        entries = np.ones(len(data.train), np.float32), data.train.items, data.train.starts
        self.matrix = scipy.sparse.csr_matrix(entries, (data.n_users, data.n_items), copy=True)

    @classmethod
    def install(cls, folder: Path) -> None:
        """Install any missing `packages` into `folder`, and make them importable."""
        if cls.packages and not (folder / "installed").exists():
            # Without dependencies, so that all sides share one NumPy, SciPy, numba and torch.
            pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--upgrade"]
            if subprocess.run([*pip, "--target", folder, *cls.packages.split()]).returncode:
                raise SystemExit(
                    f"Could not install {cls.packages}. Leave this peer out of --peers, or, for "
                    "sansa, install a C++ compiler and SuiteSparse (Debian: libsuitesparse-dev)."
                )
            (folder / "installed").touch()
        sys.path.append(str(folder.absolute()))

    @abstractmethod
    def fit(self, settings: Settings, checkpoint: Checkpoint) -> Any:
        """Return a model, or pass it to `checkpoint` after each epoch until that raises."""

    def recommend(self, model: Any, users: Ids) -> Ids:
        """Return each user's top K unseen items, through the library's own call."""
        with threadpool_limits(THREADS, "blas"):
            return model.recommend(users, self.matrix[users], N=K)[0]


class ImplicitAls(Peer):
    """implicit's alternating least squares, by conjugate gradients."""

    grid: ClassVar = [
        {"factors": 128, "alpha": 150, "regularization": 100},
        {"factors": 256, "alpha": 40, "regularization": 30},
    ]

    def fit(self, settings: Settings, checkpoint: Checkpoint) -> None:
        from implicit.cpu.als import AlternatingLeastSquares

        with threadpool_limits(1, "blas"):  # As its docs ask: it has threads of its own.
            model = AlternatingLeastSquares(
                **settings, iterations=10**6, num_threads=THREADS, random_state=0
            )
            model.fit(self.matrix, show_progress=False, callback=lambda *_: checkpoint(model))


class ImplicitBpr(Peer):
    """implicit's BPR-MF. It adds a bias to the factors, which makes 64 columns."""

    grid: ClassVar = [
        {"factors": 63, "learning_rate": 0.05, "regularization": 0.001},
        {"factors": 63, "learning_rate": 0.05, "regularization": 0.005},
    ]

    def fit(self, settings: Settings, checkpoint: Checkpoint) -> None:
        from implicit.cpu.bpr import BayesianPersonalizedRanking

        model = BayesianPersonalizedRanking(
            **settings, iterations=10**6, num_threads=THREADS, random_state=0
        )
        model.fit(self.matrix, show_progress=False, callback=lambda *_: checkpoint(model))


class ImplicitKnn(Peer):
    """implicit's item-to-item nearest neighbours."""

    grid: ClassVar = [
        {"weighting": "TFIDF", "K": 200},
        {"weighting": "BM25", "K": 50, "B": 0.4},
        {"weighting": "BM25", "K": 200, "B": 0.4},
    ]

    def __init__(self, data: Dataset) -> None:
        super().__init__(data)
        self.matrix = self.matrix.astype(np.float64)

    def fit(self, settings: Settings, checkpoint: Checkpoint) -> Any:
        from implicit import nearest_neighbours

        settings = dict(settings)
        kind = getattr(nearest_neighbours, f"{settings.pop('weighting')}Recommender")
        model = kind(**settings, num_threads=THREADS)
        with warnings.catch_warnings(action="ignore"):  # About its own change of sparse format.
            model.fit(self.matrix, show_progress=False)
        return model


class Sansa(Peer):
    """SANSA with the incomplete factorisation that its docs advise for large data, without MKL."""

    packages = "sansa==1.1.0 scikit-sparse==0.4.16"
    grid: ClassVar = [
        {"l2": 20, "weights_per_item": 20, "scans": 1, "finetune_steps": 5},
        {"l2": 3, "weights_per_item": 50, "scans": 1, "finetune_steps": 5},
    ]

    def fit(self, settings: Settings, checkpoint: Checkpoint) -> Any:
        import sansa

        logging.getLogger().setLevel(logging.ERROR)  # Its import sets INFO.
        config = sansa.SANSAConfig(
            settings["l2"],
            min(settings["weights_per_item"] / self.matrix.shape[1], 1),
            sansa.ICFGramianFactorizerConfig(),
            sansa.UMRUnitLowerTriangleInverterConfig(settings["scans"], settings["finetune_steps"]),
        )
        return sansa.SANSA(config).fit(self.matrix)

    def recommend(self, model: Any, users: Ids) -> Ids:
        batches = np.array_split(users, -(-len(users) // 1024))
        return np.vstack([model.recommend(self.matrix[b], K, mask_input=True)[0] for b in batches])


class RecBoleBpr(Peer):
    """RecBole's BPR-MF, with large batches, since each step of Adam updates all embeddings."""

    packages = "recbole==1.2.1 absl-py colorama colorlog tabulate tensorboard texttable thop"
    grid: ClassVar = [
        {
            "embedding_size": 64,
            "train_batch_size": 16384,
            "learning_rate": 0.01,
            "weight_decay": 1e-07,
        }
    ]

    def __init__(self, data: Dataset) -> None:
        # RecBole 1.2.1 uses names that NumPy 2 removed.
        vars(np).update(float_=np.float64, complex_=np.complex128, unicode_=np.str_)
        from recbole.config import Config
        from recbole.data import create_dataset, data_preparation

        self.scratch = tempfile.TemporaryDirectory()
        folder = Path(self.scratch.name, "same")
        folder.mkdir()
        # It needs three splits, and must not see the test split.
        for name, split in {"train": data.train, "valid": data.valid, "test": data.valid}.items():
            pairs = pd.DataFrame({"user_id:token": split.users, "item_id:token": split.items})
            pairs.to_csv(folder / f"same.{name}.inter", sep="\t", index=False)
        settings = {
            "data_path": self.scratch.name,
            "benchmark_filename": ["train", "valid", "test"],
            "load_col": {"inter": ["user_id", "item_id"]},
            "use_gpu": False,
        }
        # It reads settings from the command line.
        with patch.object(sys, "argv", sys.argv[:1]), warnings.catch_warnings(action="ignore"):
            self.config = Config("BPR", folder.name, config_dict=settings)
            self.dataset = create_dataset(self.config)
            self.train, self.valid, _ = data_preparation(self.config, self.dataset)
        self.items = np.array([-1, *map(int, self.dataset.field2id_token["item_id"][1:])])

    def fit(self, settings: Settings, checkpoint: Checkpoint) -> None:
        from recbole.data.dataloader import TrainDataLoader
        from recbole.model.general_recommender.bpr import BPR
        from recbole.trainer import Trainer
        from recbole.utils import init_seed

        for name, value in settings.items():
            self.config[name] = value
        init_seed(0, False)
        # A new loader, since an existing one keeps its batch size.
        pairs = self.train._dataset
        loader = TrainDataLoader(self.config, pairs, self.train._sampler, shuffle=True)
        model = BPR(self.config, pairs)
        with chdir(self.scratch.name):  # It makes folders for logs and checkpoints.
            trainer = Trainer(self.config, model)
            trainer.tensorboard.close()
        for epoch in count():
            with warnings.catch_warnings(action="ignore", category=FutureWarning):
                trainer._train_epoch(loader, epoch)
            checkpoint(model)

    def recommend(self, model: Any, users: Ids) -> Ids:
        from recbole.utils.case_study import full_sort_topk

        ids = self.dataset.token2id("user_id", users.astype(str))
        batches = np.array_split(ids, -(-len(ids) // 128))
        return self.items[np.vstack([full_sort_topk(b, model, self.valid, K)[1] for b in batches])]


PEERS: dict[str, type[Peer]] = {
    "implicit-knn": ImplicitKnn,
    "implicit-als": ImplicitAls,
    "implicit-bpr": ImplicitBpr,
    "sansa": Sansa,
    "recbole-bpr": RecBoleBpr,
}
