"""The examples, run as a user runs them."""

import io
import json
import math
import os
import shutil
from pathlib import Path

import nbformat
import pandas as pd
import pytest
from nbclient import NotebookClient

from analysis import read_front
from tests.support.sweeps import fairneg

EXAMPLES = Path(__file__).parents[1] / "examples"
pytestmark = pytest.mark.ray


def output_of(*arguments):
    done = fairneg(*arguments)
    assert done.returncode == 0, done.stderr
    return done.stdout


def metrics_from_lists(model, data):
    """Return validation NDCG and novelty at 20, from what `recommend` prints."""
    printed = output_of("recommend", model, "--exclude", "train")
    lists = pd.read_csv(io.StringIO(printed), dtype=str).groupby("user")["item"].agg(list)
    train, valid = (pd.read_parquet(data / f"{name}.parquet") for name in ("train", "valid"))
    counts, ndcg, novelty = train["item"].value_counts(), [], []
    for user, held_out in valid.groupby("user")["item"].agg(set).items():
        gains = [(item in held_out) / math.log2(at + 2) for at, item in enumerate(lists[user])]
        ndcg.append(sum(gains) / sum(1 / math.log2(at + 2) for at in range(min(len(held_out), 20))))
        novelty.append(sum(math.log2(len(lists) / counts.get(i, 1)) for i in lists[user]) / 20)
    return {"ndcg_at_20": sum(ndcg) / len(ndcg), "novelty_at_20": sum(novelty) / len(novelty)}


def test_own_parts_are_swept_picked_exported_and_served(tmp_path, monkeypatch):
    own = shutil.copytree(EXAMPLES / "own_parts", tmp_path / "own")
    monkeypatch.chdir(tmp_path)
    for name in ("analysis", "sweeps"):  # Neither the command nor its workers may import these.
        Path(f"{name}.py").write_text("raise SystemExit('shadowed')")
    small = ["trials=1", "confirm_seeds=0", "base.epochs=3", "resources.concurrency=1"]
    small += ["constraints={}"]
    output_of("sweep", own / "spec.yaml", "--out", "out", *(f"--set={each}" for each in small))
    shutil.rmtree(own)
    configs = read_front("out")["configs"]
    picked = json.loads(output_of("pick", "out", "--max-utility-loss", "1", "--json"))
    by_method = {each["method"]: each for each in configs}
    assert {"uns", "vae", "hinge"} <= by_method.keys()
    for name, config in {c["id"]: c for c in (picked, by_method["vae"])}.items():
        output_of("export", "out", "--config", name, "--out", model := tmp_path / "models" / name)
        for key, value in metrics_from_lists(model, tmp_path / "out/data").items():
            assert value == pytest.approx(config["valid"][key], abs=1e-6), (name, key)


def test_the_tutorial_runs_and_its_folder_needs_no_notebook(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    notebook = nbformat.read(EXAMPLES / "tutorial.ipynb", 4)
    assert not any(cell.get("outputs") for cell in notebook.cells)
    variables = {name: str(tmp_path / name) for name in ("IPYTHONDIR", "JUPYTER_RUNTIME_DIR")}
    NotebookClient(notebook, timeout=300, startup_timeout=120).execute(env=os.environ | variables)
    assert "rank" in notebook.cells[-1].outputs[-1]["data"]["text/plain"]

    folder = Path("runs/tutorial").rename("moved")
    status = json.loads(output_of("sweep", folder / "spec.yaml", "--json"))
    assert (status["configs"]["done"] > 1, status["configs"]["failed"]) == (True, 0)
    hinge = next(each for each in read_front(folder)["configs"] if each["method"] == "hinge")
    assert hinge["valid"]["top_hit_at_20"] > 0
    output_of("export", folder, "--config", hinge["id"], "--out", "hinge")
    ndcg = metrics_from_lists("hinge", folder / "data")["ndcg_at_20"]
    assert ndcg == pytest.approx(hinge["valid"]["ndcg_at_20"], abs=1e-6)
