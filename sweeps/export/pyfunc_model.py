"""The source of the MLflow model. It is logged as text, with the fairneg imports inlined."""

import json
from pathlib import Path
from typing import Any

import pandas as pd
from mlflow.exceptions import MlflowException
from mlflow.models import set_model
from mlflow.pyfunc.model import PythonModel

from fairneg.serving.recommender import Recommender
from fairneg.serving.scoring_input import ITEM_COLUMNS, requests_in


class Served(PythonModel):
    """A pyfunc model that recommends for the column `user`, and for any `history` or `item`.

    Its params are `k` and `exclude`. With histories, each row also counts the `unknown_items`, and
    with a `rating` column, the `filtered_items` that are below the model's minimum rating.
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
        if problem := recommender.problem(requests, k, exclude):
            raise MlflowException.invalid_parameter_value(problem)
        counts = {}
        if any(name in model_input for name in ITEM_COLUMNS):
            counts["unknown_items"] = [len(request.unknown) for request in requests]
        if "rating" in model_input:
            counts["filtered_items"] = [len(request.filtered) for request in requests]
        return pd.concat(recommender.blocks(requests, k, exclude, counts), ignore_index=True)


set_model(Served())
