"""Save and load a trained model as a folder, without pickle. Loading does not need torch."""

import logging
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
from safetensors import SafetensorError
from safetensors.numpy import save

from fairneg import __version__
from fairneg.data.options import merge_options
from fairneg.data.preprocessing.spelling import plain_form
from fairneg.errors import InputError, argument
from fairneg.metrics.registry import declare_metrics, describe_metrics
from fairneg.reranking.policies import POLICIES
from fairneg.reranking.weights import BOUND_TOLERANCE
from fairneg.serving.history import History, read_histories
from fairneg.serving.item_filter import ItemFilter
from fairneg.serving.item_lists import ITEM_LIST_OPTIONS, ItemList, read_item_list
from fairneg.serving.model_card import MODEL_CARD, model_card
from fairneg.serving.recommendations import Recommendations
from fairneg.serving.recommender import (
    HISTORY_OPTIONS,
    IDS,
    KNOWN,
    WEIGHTS,
    Recommender,
    Request,
    as_id,
)
from fairneg.serving.weights_table import WEIGHTS_TABLE, how_to_apply, weights_table
from fairneg.settings.config_errors import SettingValues
from fairneg.system.storage import (
    FolderFormat,
    require_vacant,
    staged_folder,
    write_atomic,
    write_json,
)

if TYPE_CHECKING:
    from fairneg.training.result import Result

log = logging.getLogger(__name__)

MODEL_FORMAT = FolderFormat("fairneg-model", 4, "model.json", "fairneg export", declare_metrics)
_UNNAMED_USER = "new"
Users = Iterable[str | int] | str | int | None


def missed_bound_note(manifest: Mapping[str, Any]) -> str | None:
    """Return the sentence that goes with a model that missed its re-ranking bound, or None."""
    if not (reranking := manifest.get("reranking")):
        return None
    parity, bound = reranking["for"], reranking["bound"]
    disparity = manifest["valid"][f"{POLICIES[parity].metric}_at_{manifest['config']['ks'][0]}"]
    found = f"{POLICIES[parity].term} on validation is {disparity:.3f}"
    # An earlier release did not store the verdict.
    if reranking.get(
        "missed_bound", not reranking["reached"] or disparity > bound + BOUND_TOLERANCE
    ):
        return f"This model misses its bound of {bound:g}: its {found}."
    if manifest["origin"].get("missed_bound"):
        return f"This config misses its bound of {bound:g} on some seeds. This seed's {found}."
    return None


def save_model(
    result: "Result", folder: str | os.PathLike[str], origin: dict[str, Any] | None = None
) -> dict[str, Any]:
    """Save the best epoch's model, any group weights, the IDs, the known items and a model card.

    Group weights are also written as `reranking.csv`, and the card has the formula for them.

    A scorer of your own is saved as each user's best scores, which serve any k up to the manifest's
    `max_k`, but no new user. An `nn.Module` also leaves `state_dict.safetensors` for you to load.

    Args:
        result: The result of `train` or `Trainer.result`.
        folder: A new or empty folder.
        origin: JSON-serialisable metadata on where the run came from, such as its sweep.

    Returns:
        The manifest that was written to `model.json`.

    Raises:
        InputError: `folder` is not empty, or is not writable.
    """
    from fairneg.serving.tensors import saved_state_dict, saved_tensors  # They need torch.

    data, folder = result.data, Path(folder).expanduser()
    require_vacant(folder)
    weights, state_dict = saved_tensors(result), saved_state_dict(result)
    known = {
        f"{name}.{part}": getattr(split, part)
        for name, split in result.fitted_splits.items()
        for part in ("starts", "items")
    }
    groups = [
        [data.group_names[g] for g in data.membership.groups_of(i)] for i in range(data.n_items)
    ]
    ids: dict[str, object] = {"users": data.user_ids, "items": data.item_ids}
    ids |= {"groups": groups if data.combinations else [name for (name,) in groups]}
    ids |= {"user_groups": data.user_group_names} if "user_groups" in weights else {}
    manifest = {key: value for key, value in result.to_dict().items() if key != "history"}
    manifest["data_options"] = {k: data.origin[k] for k in HISTORY_OPTIONS if k in data.origin}
    manifest |= {"fairneg": __version__, "origin": origin or {}}
    manifest["metrics"] = describe_metrics(result.config.metrics)
    manifest["max_k"] = int(weights["table_size"][1]) if "table_size" in weights else None
    best = next((row for row in result.history if row["epoch"] == result.best_epoch), {})
    fitted, warning = result.reranking and result.reranking.weights, missed_bound_note(manifest)
    formula = how_to_apply(fitted, data, result.config.ks[0]) if fitted else ()
    card = model_card(manifest, data, result.test_by_group, best, warning, formula)
    with staged_folder(folder) as stage:
        write_atomic(stage / WEIGHTS, save(weights))
        write_atomic(stage / KNOWN, save(known))
        write_json(stage / IDS, ids, None)
        if state_dict is not None:
            write_atomic(stage / "state_dict.safetensors", state_dict)
        if fitted:
            write_atomic(stage / WEIGHTS_TABLE, weights_table(fitted, data))
        write_atomic(stage / MODEL_CARD, card)
        # Version 3 added the table of scores and sparse weights, and 4 overlap, floors and weights
        # by user group. A model is written as the lowest version that can hold it.
        version = 3 if weights.keys() & {"table_size", "weight_starts"} else 2
        if data.combinations or weights.keys() & {"floor", "user_groups"}:
            version = 4
        MODEL_FORMAT.write(stage, manifest, version)
    return MODEL_FORMAT.read(folder)


def _warn_of_unused_rows(requests: list[Request], min_rating: float | None) -> None:
    if filtered := sum(len(request.filtered) for request in requests):
        log.warning(
            "Items not rated %g or more count as seen, but not as liked: %s.",
            *(min_rating, f"{filtered:,}"),
        )
    if unknown := [item for request in requests for item in request.unknown]:
        log.warning(
            "Skipped interactions with items that the model does not know: %s (such as %r).",
            *(f"{len(unknown):,}", unknown[0]),
        )
    if empty := [r.user for r in requests if r.history is not None and not len(r.history)]:
        log.warning(
            "Users without a known, liked item get popular items: %s (such as %r).",
            *(f"{len(empty):,}", empty[0]),
        )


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

    @property
    def users(self) -> list[str]:
        """The IDs of the users that the model can recommend to without a history."""
        return list(self._recommender.user_ids)

    def _item_filter(
        self, allow: ItemList | None, deny: ItemList | None, options: SettingValues
    ) -> ItemFilter | None:
        lists = {name: of for name, of in (("allow", allow), ("deny", deny)) if of is not None}
        if not lists:
            return None
        given = {**self.manifest.get("data_options", {}), **options}
        reading = merge_options(None, {n: given[n] for n in ITEM_LIST_OPTIONS if n in given})
        knows = self._recommender.knows
        ids = {name: read_item_list(name, items, reading, knows) for name, items in lists.items()}
        return self._recommender.item_filter(**ids)

    def _requests(
        self, users: Users, history: History | None, options: SettingValues
    ) -> list[Request]:
        listed = [users] if isinstance(users, str) or not isinstance(users, Iterable) else users
        try:
            ids = None if users is None else list(map(as_id, listed))
        except ValueError as error:
            raise InputError(str(error)) from None
        if history is not None:
            return self._history_requests(ids, history, options)
        return list(map(Request, self.users if ids is None else ids))

    def _history_requests(
        self, ids: list[str] | None, history: History, options: SettingValues
    ) -> list[Request]:
        of_model, recommender = self.manifest.get("data_options", {}), self._recommender
        histories, min_rating = read_histories(history, options, of_model, recommender.knows)
        if None in histories:
            if ids is not None and len(ids) != 1:
                raise InputError("The history names no user, so it is one user's. Name one only.")
            histories = {ids[0] if ids else _UNNAMED_USER: histories[None]}
        if ids is None and not histories:
            raise InputError("The history has no rows. Add some, or name a user.")
        by_id = {plain_form(str(user)): rows for user, rows in histories.items()}
        requests = [
            recommender.with_history(
                user, histories.get(user, by_id.get(plain_form(user), [])), min_rating
            )
            for user in (map(str, histories) if ids is None else ids)
        ]
        _warn_of_unused_rows(requests, min_rating)
        return requests

    def blocks(
        self,
        users: Users = None,
        k: int = 20,
        exclude: str = "all",
        *,
        history: History | None = None,
        user_group: str | None = None,
        allow: ItemList | None = None,
        deny: ItemList | None = None,
        **options: Any,
    ) -> Recommendations:
        """Recommend for one block of users at a time, to limit memory use.

        Args:
            users: One user ID or several. The default is all users.
            k: The maximum number of items per user.
            exclude: Which known items to exclude, as in `recommend`.
            history: The interactions to recommend from, as in `recommend`.
            user_group: The group of these users, as in `recommend`.
            allow: The only items that may be listed, as in `recommend`.
            deny: The items that may not be listed, as in `recommend`.
            **options: How to read the tables, as in `recommend`.

        Returns:
            An iterator of data frames with the same columns as `recommend` returns. Its
                `write` streams them to a file.

        Raises:
            InputError: As for `recommend`. The call itself raises it, before any iteration.
        """
        item_filter = self._item_filter(allow, deny, options)
        unused = [name for name in options if not (item_filter and name in ITEM_LIST_OPTIONS)]
        if unused and history is None:
            raise InputError(f"Without a history, {', '.join(unused)} has no effect. Add one.")
        requests = self._requests(users, history, options)
        if user_group is not None:
            requests = [each._replace(group=user_group) for each in requests]
        if problem := self._recommender.problem(requests, k, exclude, item_filter):
            raise InputError(problem)
        if self._recommender.user_groups and (
            others := [r.user for r in requests if self._recommender.group_of(r) < 0]
        ):
            log.warning(
                "Users without a group get the weights that were fitted to all users: %s (such as "
                f"%r). Name their group with {argument('user_group')}.",
                *(f"{len(others):,}", others[0]),
            )
        return Recommendations(self._recommender, requests, k, exclude, item_filter)

    def recommend(
        self,
        users: Users = None,
        k: int = 20,
        exclude: str = "all",
        *,
        history: History | None = None,
        user_group: str | None = None,
        allow: ItemList | None = None,
        deny: ItemList | None = None,
        **options: Any,
    ) -> pd.DataFrame:
        """Return the top k items for each user.

        Args:
            users: One user ID or several. The default is all users of the model, or of `history`.
            k: The number of items per user. A user with too few eligible items gets fewer.
            exclude: Which of a user's known items to exclude: `all`, `train`, `train+valid` or
                `none`. Test metrics use `train`, or with `mask_valid`, `train+valid`. With
                `refit_for_test`, `train` has both. All but `none` exclude a history.
            history: A file or a DataFrame of (user, item) rows, a dict from users to their items or
                to `{item: rating}`, or one user's list of items. The lists then come from these
                alone, so the users may be new. An item below the training data's `min_rating` only
                counts as seen. Unknown items are skipped with a warning, and a user who is left
                without an item gets popular ones.
            user_group: For a model with `rerank_for: intersection`, the group of these users. By
                default each has their stored one. A user without one gets the weights that were
                fitted to all users, with a warning.
            allow: The only items that may be listed: their IDs, or a file or a DataFrame with an
                item column. The top k are chosen among them, by unchanged scores. Unknown items
                are skipped with a warning.
            deny: The items that may not be listed, even if they are allowed, in the same forms.
            **options: For the history: `user_col`, `item_col`, `rating_col`, `min_rating`,
                `columns` and `encoding`, as in `DataOptions`. The defaults are the training data's.
                `item_col` and `encoding` also apply to `allow` and `deny`.

        Returns:
            A data frame with the columns `user`, `rank` (from 1), `item` and `score`. Users and
                items have the data set's original IDs. Under a filter, its `attrs` are the
                `Recommendations.summary`, with the groups' shares of the slots.

        Raises:
            InputError: A user is unknown and there is no history, a table cannot be read, the
                filter leaves no item, or `k` or `exclude` is invalid.
        """
        blocks = self.blocks(
            users,
            k,
            exclude,
            history=history,
            user_group=user_group,
            allow=allow,
            deny=deny,
            **options,
        )
        lists = pd.concat(blocks, ignore_index=True)
        if allow is not None or deny is not None:
            lists.attrs = blocks.summary()
        return lists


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
