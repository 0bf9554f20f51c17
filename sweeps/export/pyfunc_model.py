"""The source of the MLflow model. It is logged as text, with the fairneg imports inlined."""

from pathlib import Path
from typing import Any

import pandas as pd
from mlflow.exceptions import MlflowException
from mlflow.models import set_model
from mlflow.pyfunc.model import PythonModel
from pandas.api.types import is_list_like

from fairneg.serving.recommender import Recommender, Request


class Served(PythonModel):
    """A pyfunc model that recommends for the columns `user` and, optionally, `history`.

    Its params are `k` and `exclude`. With histories, each row also counts the `unknown_items`.
    """

    def load_context(self, context: Any) -> None:
        self.recommender = Recommender(Path(context.artifacts["model"]))
        self.recommender.prepare_for_histories()

    def predict(self, context: Any, model_input: pd.DataFrame, params: Any = None) -> pd.DataFrame:
        recommender, k, exclude = self.recommender, params["k"], params["exclude"]
        histories = model_input.get("history", [None] * len(model_input))
        requests = [
            recommender.with_history(user, list(items)) if is_list_like(items) else Request(user)
            for user, items in zip(model_input["user"], histories, strict=True)
        ]
        if problem := recommender.problem(requests, k, exclude):
            raise MlflowException.invalid_parameter_value(problem)
        lists = pd.concat(recommender.blocks(requests, k, exclude), ignore_index=True)
        if "history" in model_input:
            unknown = {request.user: len(request.unknown) for request in requests}
            lists["unknown_items"] = [unknown[user] for user in lists["user"]]
        return lists


set_model(Served())
