"""Every form of request, through the function that MLflow's scoring server answers with."""

import json

import pandas as pd
import pytest
from mlflow import pyfunc
from mlflow.exceptions import MlflowException
from mlflow.pyfunc.scoring_server import invocations

from fairneg import load_model, save_model
from sweeps.export.mlflow_model import package_model
from tests.support.rated_model import expected_items, rated_model
from tests.support.served_models import trained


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
        ({"user": "7", "allow": []}, "The filter of '7' leaves no item"),
        ({"user": "7", "allow": ["x"]}, "not only others, such as 'x'"),
        ({"user": "7", "deny": [{"item": 10}]}, "An id cannot be"),
    ],
)
def test_a_bad_request_gets_status_400_and_its_cause(served, record, message):
    with pytest.raises(MlflowException, match=message) as raised:
        answer(served[0], {"dataframe_records": [record]})
    assert raised.value.get_http_status_code() == 400


@pytest.mark.parametrize(
    "records",
    [
        [
            {"user": "7"},
            {"user": "007", "allow": ["11", "13", "15", "x"], "deny": ["13"]},
            {"user": "new", "history": [17, 18], "deny": [19, 20]},
        ],
        [
            {"user": "7", "item": "", "allow": "", "deny": ""},
            *({"user": "007", "item": "", "allow": item, "deny": 13} for item in (11, 13, 15, 9)),
            *({"user": "new", "item": item, "allow": "", "deny": item + 2} for item in (17, 18)),
        ],
        [
            {"user": "7", "allow": None},
            *({"user": "007", "allow": item} for item in ("11", "15", "x")),
            *({"user": "new", "item": item, "deny": ["19", "20"]} for item in ("17", "18")),
        ],
    ],
    ids=["lists", "one item a row", "both"],
)
def test_columns_filter_one_users_list_in_every_form(served, records):
    model, own, result = served
    expected = lists_in(own.recommend("7"))
    unfiltered = own.recommend("007")["item"].tolist()
    expected += [("007", [item for item in unfiltered if item in ("11", "15")])]
    expected += [("new", expected_items(result, ["17", "18"], seen=["19", "20"]))]
    as_text = pd.DataFrame(records, dtype=object).map(str, na_action="ignore")
    for body in [*forms(records), as_text.to_parquet()]:
        rows = answer(model, body)
        assert lists_in(rows) == expected, body
        assert rows.groupby("user", sort=False)["unknown_filter_items"].max().tolist() == [0, 1, 0]


def test_params_filter_every_list_and_give_the_shares(served):
    model, own, _ = served
    users, allow = ["7", "101"], [*map(str, range(10, 22)), "x"]
    params = {"k": 3, "exclude": "none", "allow": allow, "deny": ["12"]}
    expected = own.recommend(users, 3, "none", allow=allow, deny=["12", "14"])
    for body in forms([{"user": user, "deny": "14"} for user in users]):
        if isinstance(body, dict):
            rows = answer(model, body | {"params": params})
            assert lists_in(rows) == lists_in(expected), body
            assert set(rows["unknown_filter_items"]) == {1}
            shares = answer(model, body | {"params": params | {"shares": True}})
            assert shares.to_dict("records") == expected.attrs["filter"]["shares"]
    with pytest.raises(MlflowException, match="The filter leaves no item"):
        answer(model, {"inputs": {"user": users}, "params": {"allow": []}})


def test_the_user_group_chooses_the_weights_in_every_form(tmp_path):
    save_model(trained("intersection"), tmp_path / "model")
    package_model(tmp_path / "model", tmp_path / "package")
    model, own = pyfunc.load_model(str(tmp_path / "package")), load_model(tmp_path / "model")
    # The stored group of u0 and u1 is A.
    asked = [("u0", "", "B"), ("u1", "", ""), ("ann", "i3", "A"), ("bob", "i3", "B")]
    asked += [("cy", "i3", "")]
    expected = [
        lists_in(own.recommend(user, history=[item] if item else None, user_group=group or None))[0]
        for user, item, group in asked
    ]
    assert expected[0] != lists_in(own.recommend("u0"))[0]
    assert expected[2][1] != expected[3][1]
    records = [dict(zip(("user", "item", "user_group"), row, strict=True)) for row in asked]
    with_nulls = [{name: cell or None for name, cell in row.items()} for row in records]
    for body in [*forms(records), *forms(with_nulls), pd.DataFrame(records).to_parquet()]:
        rows = answer(model, body)
        assert lists_in(rows) == expected, body
        assert rows["has_user_group"][::20].tolist() == [1, 1, 1, 1, 0]
    with pytest.raises(MlflowException, match="cannot be 'C'. Choose from: A, B") as raised:
        answer(model, {"dataframe_records": [{"user": "u0", "user_group": "C"}]})
    assert raised.value.get_http_status_code() == 400
