"""The source of the MLflow model. It is logged as text, with the fairneg import inlined."""

from pathlib import Path
from typing import Any

import pandas as pd
from mlflow.exceptions import MlflowException
from mlflow.models import set_model
from mlflow.pyfunc.model import PythonModel

from fairneg.recommender import Recommender


class Served(PythonModel):
    """A pyfunc model that recommends for a `user` column, with the params `k` and `exclude`."""

    def load_context(self, context: Any) -> None:
        self.recommender = Recommender(Path(context.artifacts["model"]))

    def predict(self, context: Any, model_input: pd.DataFrame, params: Any = None) -> pd.DataFrame:
        users, k, exclude = model_input["user"].tolist(), params["k"], params["exclude"]
        if problem := self.recommender.problem(users, k, exclude):
            raise MlflowException.invalid_parameter_value(problem)
        return pd.concat(self.recommender.blocks(users, k, exclude), ignore_index=True)


set_model(Served())
