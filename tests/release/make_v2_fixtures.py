"""Make the fixtures in `v2/` with the second release, as `make_fixtures.py` does for the first.

    git clone . ../released && git -C ../released checkout 3f77ebc
    cp -r tests/release ../released/tests/
    cd ../released && PYTHONPATH=. PYTHON -m tests.release.make_v2_fixtures

They hold what that release added. The input is `v2/spec.yaml`.
"""

import contextlib
import importlib
import os
import re
import shutil
import tempfile
from pathlib import Path
from unittest.mock import patch

import torch

import fairneg
from fairneg.data import generate, save_data
from tests.release import interface, make_fixtures, observations
from tests.release.arithmetic import probe
from tests.release.commands import SERVER_VARIABLES, json_of, json_of_child
from tests.release.make_fixtures import OTHER_NAMES, PACKAGES, SHORT, write_json
from tests.release.stored import V1, unpack

V2 = V1.with_name("v2")
ARCHIVES = ("data", "finished", "models", "runs")
RUNS = {
    "pop": {"method": "pop"},
    "ease": {"method": "ease"},
    "ials": {"method": "ials"},
    "blend": {"method": "blend"},
    "ease-reranked": {"method": "ease", "rerank": 0.2},
    "uns-for-exposure": {"method": "uns", "rerank": 0.1, "rerank_for": "exposure"},
    "max-batches": {"method": "stratified", "backbone": "lightgcn", "max_batches": 3},
}
MODELS = ("ease-reranked", "blend", "uns-for-exposure")
# The stored bootstrap is base64, in which any looser pattern finds paths.
ABSOLUTE_PATH = re.compile(r"(?<![\w+/.-])(?:file://)?/[a-z]{3,5}/[\w/.-]*")
HISTORY = "user,item\nnew,{}\nnew,{}\nnew,{}\n"


def make_data():
    save_data(data := generate(users=400, items=60, interactions=8000), Path("plain"))
    rows = (f"{user},{'ab'[number % 2]}\n" for number, user in enumerate(data.user_ids))
    Path("users.csv").write_text("user,group\n" + "".join(rows))
    json_of("data", "prepare", "plain", "--users", "users.csv", "--out", "data")
    return fairneg.load_data("data")


def make_runs(data):
    Path("runs").mkdir()
    for name, own in RUNS.items():
        trainer = fairneg.Trainer(data, SHORT | own, seed=3)
        while not trainer.done:
            if trainer.step()["epoch"] == 1:
                torch.save(trainer.state_dict(), f"runs/{name}.pt")
        result = trainer.result()
        write_json(Path(f"runs/{name}.json"), result.to_dict() | {"given": SHORT | own})
        if name in MODELS:
            fairneg.save_model(result, Path("models", name))
    Path("models/history.csv").write_text(HISTORY.format(*data.item_ids[::24]))


def answers():
    """What the commands say of the packed fixtures."""
    for name in ARCHIVES:
        unpack(name, Path(), V2)
    found = {"data describe": json_of("data", "describe", "data")}
    found |= {command: json_of(command, "finished") for command in ("status", "front", "pick")}
    user = fairneg.load_data("data").user_ids[5]
    for name in MODELS:
        for flag, value in (("--user", user), ("--history", "models/history.csv")):
            found[f"{name} {flag}"] = json_of("recommend", f"models/{name}", flag, value, "-k", 5)
    return found


def described():
    """The interface, observed on the first release's folders as in `test_interface.py`."""
    names = [f"{p}:{name}" for p in PACKAGES for name in importlib.import_module(p).__all__]
    outputs, spec = observations.command_outputs(), observations.spec_keys()
    data = fairneg.load_data("data")
    return {
        "names": {name: interface.describe_name(name) for name in [*names, *OTHER_NAMES]},
        "attributes": observations.attributes(data, Path("model")),
        "classes": interface.builtin_classes(),
        "commands": interface.describe_command(),
        "train_defaults": observations.train_defaults(data, spec["methods"]["includes"]),
        "spec": spec,
        "json": observations.json_keys(outputs),
        "columns": observations.table_columns("finished"),
    }


if __name__ == "__main__":
    for variable in SERVER_VARIABLES:
        os.environ.pop(variable, None)
    with (
        patch.multiple(make_fixtures, COMMIT="3f77ebc", V1=V2, ABSOLUTE_PATH=ABSOLUTE_PATH),
        tempfile.TemporaryDirectory() as work,
        contextlib.chdir(work),
    ):
        make_fixtures.require_the_release()
        make_fixtures.disguise_host()
        make_runs(make_data())
        shutil.copy(V2 / "spec.yaml", "spec.yaml")
        json_of_child("sweep", "spec.yaml", "--out", "finished")
        Path("finished/mlflow.db").unlink()  # It is large, and the sweep's command rebuilds it.
        for name in ARCHIVES:
            make_fixtures.pack(name)
        write_json(V2 / "arithmetic.json", probe())
        for file, observe in (("answers.json", answers), ("interface.json", described)):
            with contextlib.chdir(tempfile.mkdtemp(dir=work)):
                os.environ["FAIRNEG_DATA"] = str(Path.cwd() / "raw")
                write_json(V2 / file, observe())
