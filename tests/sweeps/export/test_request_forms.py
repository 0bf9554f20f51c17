"""Every form of request, through the function that MLflow's scoring server answers with."""

import json

import pandas as pd
import pytest
from mlflow import pyfunc
from mlflow.exceptions import MlflowException
from mlflow.pyfunc.scoring_server import invocations

from fairneg import load_model
from sweeps.export.mlflow_model import package_model
from tests.support.rated_model import expected_items, rated_model


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    folder = tmp_path_factory.mktemp("served")
    result = rated_model(folder / "model")
    package_model(folder / "model", folder / "package")
    return pyfunc.load_model(str(folder / "package")), load_model(folder / "model"), result


def answer(model, body):
    kinds = {dict: "json", bytes: "vnd.apache.parquet"}
    kind = "text/csv" if isinstance(body, str) else f"application/{kinds[type(body)]}"
    data = json.dumps(body) if isinstance(body, dict) else body
    reply = invocations(data, kind, model, model.metadata.get_input_schema())
    assert reply.status == 200, reply.response
    return pd.DataFrame(json.loads(reply.response)["predictions"])


def lists_in(rows):
    return [(user, own["item"].tolist()) for user, own in rows.groupby("user", sort=False)]


def forms(records):
    frame = pd.DataFrame(records, dtype=object)
    yield {"dataframe_records": records}
    yield {"dataframe_split": json.loads(frame.to_json(orient="split"))}
    yield {"inputs": records}
    yield frame.to_csv(index=False)
    if not frame.isna().any(axis=None):  # MLflow stacks these into arrays, which have no gaps.
        yield {"inputs": frame.to_dict("list")}
        yield {"instances": records}


@pytest.mark.parametrize("users", [["101"], [101], [101.0], ["007", "7"], ["007", 7, 102]])
def test_every_form_gives_a_users_list(served, users):
    model, own, _ = served
    ids = [user if isinstance(user, str) else str(int(user)) for user in users]
    expected = [items for _, items in lists_in(own.recommend(ids))]
    bodies = [*forms([{"user": user} for user in users]), pd.DataFrame({"user": ids}).to_parquet()]
    for body in bodies:
        assert [items for _, items in lists_in(answer(model, body))] == expected, body
    for given in ({"user": ids}, pd.DataFrame({"user": ids})):
        pd.testing.assert_frame_equal(model.predict(given), own.recommend(ids))


def test_params_apply_in_every_json_form(served):
    model, own, _ = served
    for body in [*forms([{"user": 101}]), {"inputs": {"user": 101}}]:
        if isinstance(body, dict):
            rows = answer(model, body | {"params": {"k": 15, "exclude": "none"}})
            assert lists_in(rows) == lists_in(own.recommend("101", 15, "none")), body


@pytest.mark.parametrize(
    "records",
    [
        [{"user": "new", "history": ["10", "17", "18", "x"], "rating": [5, 1, 1, 5]}],
        [{"user": "new", "history": [10, 17, 18, 99], "rating": [4.5, 1, None, 1]}],
        [{"user": "new", "item": i, "rating": r} for i, r in {10: 5, 17: 1, 18: 1, 9: 5}.items()],
    ],
)
@pytest.mark.parametrize("known", [[], [{"user": "007"}]])
def test_a_history_is_filtered_and_mixes_with_known_users(served, records, known):
    model, own, result = served
    expected = lists_in(own.recommend([record["user"] for record in known]))
    expected += [("new", expected_items(result, ["10"], seen=["17", "18"]))]
    for body in forms(known + records):
        rows = answer(model, body)
        assert lists_in(rows) == expected, body
        assert rows.iloc[-1][["unknown_items", "filtered_items"]].tolist() == [1, 2]
        assert rows.iloc[0]["unknown_items"] == (0 if known else 1)


def test_each_list_is_a_request_of_its_own(served):
    model, own, result = served
    histories = [[10, "x"], [17, 18, 19], [], None]
    body = {"dataframe_records": [{"user": 101, "history": each} for each in histories]}
    rows = answer(model, body | {"params": {"k": 1}})
    expected = [expected_items(result, each)[0] for each in (["10"], ["17", "18", "19"])]
    expected += [own.recommend(101, 1, history=each)["item"][0] for each in ([], None)]
    assert rows["item"].tolist() == expected and rows["unknown_items"].tolist() == [1, 0, 0, 0]


@pytest.mark.parametrize(
    ("record", "message"),
    [
        ({"user": "07"}, "does not know the user '07'"),
        ({"user": None}, "A row has no user"),
        ({"user": 2.0**60}, "rounded number"),
        ({"user": "a", "history": [{"item": 10}]}, "An id cannot be"),
        ({"user": "a", "history": [10], "item": 11}, "both a history and an item"),
        ({"user": "a", "history": [10, 11], "rating": [5]}, "1 ratings for 2 items"),
        ({"user": "a", "history": [10], "rating": ["good"]}, "Give numbers"),
    ],
)
def test_a_bad_request_gets_status_400_and_its_cause(served, record, message):
    with pytest.raises(MlflowException, match=message) as raised:
        answer(served[0], {"dataframe_records": [record]})
    assert raised.value.get_http_status_code() == 400
