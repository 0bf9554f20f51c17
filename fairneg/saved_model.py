"""A trained model as a folder without pickle. Reading one needs no torch."""

import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
from safetensors import SafetensorError
from safetensors.numpy import save

from fairneg import __version__
from fairneg.errors import InputError
from fairneg.recommender import IDS, KNOWN, WEIGHTS, Recommender
from fairneg.storage import FolderFormat, staged_folder, write_atomic, write_json

if TYPE_CHECKING:
    from fairneg.trainer import Result

MODEL_FORMAT = FolderFormat("fairneg-model", 1, "model.json", "fairneg export")
Users = Iterable[str | int] | str | int | None


def save_model(
    result: "Result", folder: str | os.PathLike[str], origin: dict[str, Any] | None = None
) -> dict[str, Any]:
    """Write a run's chosen epoch into a new folder, and return its manifest.

    Args:
        origin: JSON values that say where the run came from, such as its sweep.
    """
    data, folder = result.data, Path(folder).expanduser()
    tables = result.embeddings._asdict().items()
    weights = {name: table.detach().float().cpu().contiguous().numpy() for name, table in tables}
    known = {
        f"{name}.{part}": getattr(split, part)
        for name, split in data.splits.items()
        for part in ("starts", "items")
    }
    groups = [data.group_names[group] for group in data.item_groups]
    manifest = {key: value for key, value in result.to_dict().items() if key != "history"}
    with staged_folder(folder) as stage:
        write_atomic(stage / WEIGHTS, save(weights))
        write_atomic(stage / KNOWN, save(known))
        write_json(
            stage / IDS, {"users": data.user_ids, "items": data.item_ids, "groups": groups}, None
        )
        MODEL_FORMAT.write(stage, manifest | {"fairneg": __version__, "origin": origin or {}})
    return MODEL_FORMAT.read(folder)


class Model:
    """A model folder, loaded.

    Attributes:
        manifest: Its `config`, `seed`, `best_epoch`, `valid` and `test` metrics, and `data`.
    """

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        folder = Path(folder).expanduser()
        self.manifest = MODEL_FORMAT.read(folder)
        try:
            self._recommender = Recommender(folder)
        except (OSError, ValueError, KeyError, TypeError, SafetensorError) as error:
            raise InputError(f"{folder} is damaged ({error}). Export the model again.") from None

    def blocks(
        self, users: Users = None, k: int = 20, exclude: str = "all"
    ) -> Iterator[pd.DataFrame]:
        """`recommend`, for some users at a time. The request is checked before the first."""
        listed = [users] if isinstance(users, str) or not isinstance(users, Iterable) else users
        ids = None if users is None else [str(user).strip() for user in listed]
        if problem := self._recommender.problem(ids or (), k, exclude):
            raise InputError(problem)
        return self._recommender.blocks(ids, k, exclude)

    def recommend(self, users: Users = None, k: int = 20, exclude: str = "all") -> pd.DataFrame:
        """The columns `user`, `rank` (from 1), `item` and `score`, in the data's own ids.

        Args:
            users: One id or several; by default every user.
            k: The length of a list. It is shorter for a user with too few items left.
            exclude: Which of a user's known items to leave out: `all`, `train`, `train+valid` or
                `none`. Test metrics use `train`, or with `mask_valid`, `train+valid`.
        """
        return pd.concat(self.blocks(users, k, exclude), ignore_index=True)


def load_model(folder: str | os.PathLike[str]) -> Model:
    """Open what `save_model`, `fairneg export` or `fairneg train --out` wrote."""
    return Model(folder)
