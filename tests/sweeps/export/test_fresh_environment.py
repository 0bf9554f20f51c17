"""An MLflow model needs only its own requirements, and `fairneg recommend` no torch or Ray."""

import ast
import json
import os
import subprocess
import sys
import urllib.request
from collections import Counter
from contextlib import suppress
from pathlib import Path

import pandas as pd
import pytest

from fairneg import load_model, save_model
from sweeps.export.mlflow_model import package_model
from tests.support.clusters import Node, wait_until
from tests.support.ports import reserve_port
from tests.support.served_models import POLICIES, trained, with_each_scorer

# Each kind of scorer and of re-ranking is in one pair.
PAIRS = [
    ("embeddings", "floors"),
    ("similarity", "intersection"),
    ("blend", "parity"),
    ("sparse", "floors"),
    ("own", "parity"),
]
PARAMS, HISTORY = {"k": 4, "deny": [f"i{item}" for item in range(0, 60, 3)]}, ["i3", "i40"]
NOT_NEEDED = ["torch", "ray", "numba", "optuna", "fairneg", "sweeps", "analysis", "search_spaces"]
BLOCK = """
import sys

class Blocker:
    def find_spec(self, name, *_):
        if name in {!r}:
            raise ModuleNotFoundError(name, name=name)

sys.meta_path.insert(0, Blocker())
"""
PREDICT = """
import json, sys
import pandas as pd
from mlflow import pyfunc

params, requests = json.load(sys.stdin)
models = [(pyfunc.load_model(at), pd.DataFrame(rows)) for at, rows in requests.items()]
answers = (model.predict(rows, params) for model, rows in models)
print(json.dumps([rows[["user", "rank", "item", "score"]].values.tolist() for rows in answers]))
"""


def packaged(pairs, folder):
    """Return the rows to ask each MLflow model with, and the lists that fairneg gives for them."""
    requests, expected = {}, []
    for kind, policy in pairs:
        saved, package = folder / f"{kind}-{policy}", folder / f"{kind}-{policy}-mlflow"
        save_model(with_each_scorer(trained(policy))[kind], saved)
        package_model(saved, package)
        model, new = load_model(saved), {} if kind == "own" else {"new": HISTORY, "blank": []}
        requests[str(package)] = [{"user": "u7"}, *({"user": u, "history": new[u]} for u in new)]
        lists = [model.recommend("u7", **PARAMS)]
        lists += [model.recommend(history=new, **PARAMS)] if new else []
        expected.append(pd.concat(lists).values.tolist())
    return requests, expected


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def packages(tmp_path_factory):
    return packaged(PAIRS, tmp_path_factory.mktemp("packages"))


def test_every_kind_of_model_is_served_where_importing_torch_ray_or_fairneg_fails(packages):
    requests, expected = packages
    script, given = BLOCK.format(NOT_NEEDED) + PREDICT, json.dumps([PARAMS, requests])
    assert json.loads(run(sys.executable, "-c", script, input=given)) == expected


def test_the_modules_that_are_joined_into_one_file_share_no_name(packages):
    tree = ast.parse(Path(next(iter(packages[0])), "fairneg_served.py").read_text("utf-8"))
    names = [node.name for node in tree.body if isinstance(node, ast.FunctionDef | ast.ClassDef)]
    assigned = (node for node in tree.body if isinstance(node, ast.Assign | ast.AnnAssign))
    parts = (part for node in assigned for part in ast.walk(node) if isinstance(part, ast.Name))
    names += [part.id for part in parts if isinstance(part.ctx, ast.Store)]
    assert "Recommender" in names and [name for name, n in Counter(names).items() if n > 1] == []


@pytest.mark.slow
def test_the_command_recommends_where_importing_torch_or_ray_fails(packages, tmp_path):
    (package, *_), (expected, *_) = packages
    (deny := tmp_path / "deny.txt").write_text("\n".join(PARAMS["deny"]))
    (history := tmp_path / "history.txt").write_text("\n".join(HISTORY))
    script = BLOCK.format(["torch", "ray"]) + "from sweeps.cli import main; main()"
    options = "-k", 4, "--history", history, "--deny", deny, "--out", tmp_path / "lists.parquet"
    run(sys.executable, "-c", script, "recommend", package.removesuffix("-mlflow"), *options)
    assert pd.read_parquet(tmp_path / "lists.parquet").values.tolist() == expected[4:8]


@pytest.mark.slow
def test_a_fresh_environment_from_the_models_requirements_serves_it(tmp_path):
    """The installation needs a package index, unless uv's cache has all the packages."""
    requests, expected = packaged([(k, p) for k, _ in PAIRS for p in POLICIES], tmp_path)
    assert len({Path(package, "requirements.txt").read_text() for package in requests}) == 1
    package, programs = tmp_path / "embeddings-intersection-mlflow", tmp_path / "venv" / "bin"
    uv, python = (sys.executable, "-m", "uv"), programs / "python"
    run(*uv, "venv", "--python", sys.executable, programs.parent, cwd=tmp_path)
    install = [*uv, "pip", "install", "--python", python, "-r", package / "requirements.txt"]
    if subprocess.run([*install, "--offline"], capture_output=True, cwd=tmp_path).returncode:
        online = subprocess.run(install, capture_output=True, text=True, cwd=tmp_path)
        if "client error (Connect)" in online.stderr:
            pytest.skip("needs a package index; run it once outside the network sandbox")
        assert online.returncode == 0, online.stderr
    env = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    env["PATH"] = f"{programs}{os.pathsep}{os.defpath}"
    find = f"from importlib.util import find_spec; print(list(filter(find_spec, {NOT_NEEDED})))"
    assert run(python, "-c", find, env=env, cwd=tmp_path) == "[]\n"
    given = json.dumps([PARAMS, requests])
    assert json.loads(run(python, "-c", PREDICT, input=given, env=env, cwd=tmp_path)) == expected

    port, direct = reserve_port(), urllib.request.build_opener(urllib.request.ProxyHandler({}))
    command = ["mlflow", "models", "serve", "--env-manager=local", "--host=127.0.0.1"]
    server = Node([*command, f"--port={port}", "-m", package], env, tmp_path / "log")

    def post(body, kind):
        assert server.process.poll() is None, server.log.read_text()
        address = f"http://127.0.0.1:{port}/invocations"
        request = urllib.request.Request(address, body.encode(), {"Content-Type": kind})
        with suppress(OSError), direct.open(request) as answer:
            return [row["item"] for row in json.load(answer)["predictions"]]

    record = {"user": "new", "history": HISTORY, "user_group": "B"}
    body = json.dumps({"dataframe_records": [record], "params": PARAMS})
    try:
        from_json = wait_until(lambda: post(body, "application/json"), "the model server")
        from_csv = post('user,user_group,deny\nu0,B,"[i1, i2]"\n', "text/csv")
    finally:
        server.kill()
    model = load_model(tmp_path / "embeddings-intersection")
    assert from_json == list(model.recommend(history=HISTORY, user_group="B", **PARAMS)["item"])
    assert from_csv == list(model.recommend("u0", user_group="B", deny=["i1", "i2"])["item"])
