"""Save and load a trained model as a folder, without pickle. Loading does not need torch."""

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

MODEL_FORMAT = FolderFormat("fairneg-model", 2, "model.json", "fairneg export")
Users = Iterable[str | int] | str | int | None


def save_model(
    result: "Result", folder: str | os.PathLike[str], origin: dict[str, Any] | None = None
) -> dict[str, Any]:
    """Save the best epoch's model, any group weights, the IDs and each user's known items.

    Args:
        result: The result of `train` or `Trainer.result`.
        folder: A new or empty folder.
        origin: JSON-serialisable metadata on where the run came from, such as its sweep.

    Returns:
        The manifest that was written to `model.json`.

    Raises:
        InputError: `folder` is not empty, or is not writable.
    """
    data, folder = result.data, Path(folder).expanduser()
    tables = result.embeddings.parameters().items()
    weights = {name: table.detach().float().cpu().contiguous().numpy() for name, table in tables}
    if result.reranking is not None:
        weights["item_multipliers"] = result.reranking.weights.multipliers[data.item_groups]
        weights["item_offsets"] = result.reranking.weights.offsets[data.item_groups]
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
    """A saved model that recommends items. `load_model` returns one.

    Args:
        folder: A folder written by `save_model`.

    Attributes:
        manifest: The content of `model.json`, including `config`, `seed`, `best_epoch`, `data`,
            and the `valid` and `test` metrics.

    Raises:
        InputError: The folder holds no model, is damaged, or has a newer format version.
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
        """Recommend for one block of users at a time, to limit memory use.

        Args:
            users: One user ID or several. The default is all users.
            k: The maximum number of items per user.
            exclude: Which known items to exclude, as in `recommend`.

        Returns:
            An iterator of data frames with the same columns as `recommend` returns.

        Raises:
            InputError: A user is unknown, or `k` or `exclude` is invalid. The call itself raises
                it, before any iteration.
        """
        listed = [users] if isinstance(users, str) or not isinstance(users, Iterable) else users
        ids = None if users is None else [str(user).strip() for user in listed]
        if problem := self._recommender.problem(ids or (), k, exclude):
            raise InputError(problem)
        return self._recommender.blocks(ids, k, exclude)

    def recommend(self, users: Users = None, k: int = 20, exclude: str = "all") -> pd.DataFrame:
        """Return the top k items for each user.

        Args:
            users: One user ID or several. The default is all users.
            k: The number of items per user. A user with too few eligible items gets fewer.
            exclude: Which of a user's known items to exclude: `all`, `train`, `train+valid` or
                `none`. Test metrics use `train`, or with `mask_valid`, `train+valid`.

        Returns:
            A data frame with the columns `user`, `rank` (from 1), `item` and `score`. Users and
                items have the data set's original IDs.

        Raises:
            InputError: A user is unknown, or `k` or `exclude` is invalid.
        """
        return pd.concat(self.blocks(users, k, exclude), ignore_index=True)


def load_model(folder: str | os.PathLike[str]) -> Model:
    """Load a saved model.

    Args:
        folder: A folder written by `save_model`, `fairneg export` or `fairneg train --out`.

    Returns:
        The model, ready to recommend.

    Raises:
        InputError: The folder holds no model, is damaged, or has a newer format version.
    """
    return Model(folder)
