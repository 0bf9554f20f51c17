"""The source of the MLflow model. It is logged as text, with the fairneg imports inlined."""

import json
from pathlib import Path
from typing import Any

import pandas as pd
from mlflow.exceptions import MlflowException
from mlflow.models import set_model
from mlflow.pyfunc.model import PythonModel

from fairneg.serving.item_filter import FILTER_NAMES, ItemFilter, SlotCounts
from fairneg.serving.recommender import Recommender, as_id
from fairneg.serving.scoring_input import ITEM_COLUMNS, NO_FILTER, requests_in


def _unknown_in(*filters: ItemFilter | None) -> int:
    return sum(len(each.unknown_allowed) + len(each.unknown_denied) for each in filters if each)


class Served(PythonModel):
    """A pyfunc model that recommends for the column `user`, and for any `history` or `item`.

    Its params are `k` and `exclude`. With histories, each row also counts the `unknown_items`, and
    with a `rating` column, the `filtered_items` that are below the model's minimum rating. With
    weights by user group, `has_user_group` is 0 where those of all users had to be used.

    `allow` and `deny` filter all lists as params, and one user's as columns. Each row then counts
    the `unknown_filter_items`. With the param `shares`, the answer is instead the groups' shares
    of the slots, with and without the filters.
    """

    def load_context(self, context: Any) -> None:
        folder = Path(context.artifacts["model"])
        manifest = json.loads((folder / "model.json").read_bytes())
        self.min_rating = manifest.get("data_options", {}).get("min_rating")
        self.recommender = Recommender(folder)
        self.recommender.prepare_for_histories()

    def predict(self, context: Any, model_input: pd.DataFrame, params: Any = None) -> pd.DataFrame:
        recommender, k, exclude = self.recommender, params["k"], params["exclude"]
        try:
            requests = requests_in(model_input, recommender, self.min_rating)
        except ValueError as error:
            raise MlflowException.invalid_parameter_value(str(error)) from None
        given = [name for name in FILTER_NAMES if params.get(name, NO_FILTER) != NO_FILTER]
        shared = recommender.item_filter(**{name: map(as_id, params[name]) for name in given})
        if problem := recommender.problem(requests, k, exclude, shared):
            raise MlflowException.invalid_parameter_value(problem)
        counts = {}
        if any(name in model_input for name in ITEM_COLUMNS):
            counts["unknown_items"] = [len(request.unknown) for request in requests]
        if "rating" in model_input:
            counts["filtered_items"] = [len(request.filtered) for request in requests]
        if recommender.user_groups:
            counts["has_user_group"] = [int(recommender.group_of(each) >= 0) for each in requests]
        if shared or any(name in model_input for name in FILTER_NAMES):
            counts["unknown_filter_items"] = [_unknown_in(shared, r.item_filter) for r in requests]
        slots = SlotCounts(recommender.item_groups) if params.get("shares") else None
        blocks = recommender.blocks(requests, k, exclude, counts, shared, slots)
        lists = pd.concat(blocks, ignore_index=True)
        return slots.shares() if slots else lists


set_model(Served())
