"""The examples, run as a user runs them."""

import math
import os
import shutil
from pathlib import Path

import nbformat
import pandas as pd
import pytest
from nbclient import NotebookClient

from analysis import read_front
from fairneg import load_model, plugins
from sweeps import export_model, open_sweep, run_sweep
from tests.support.sweeps import fairneg

EXAMPLES = Path(__file__).parents[1] / "examples"
pytestmark = pytest.mark.ray


@pytest.fixture(autouse=True)
def _elsewhere(tmp_path, monkeypatch):
    monkeypatch.setattr(plugins, "_sources", {})
    monkeypatch.chdir(tmp_path)


def metrics_from_lists(model, data, split):
    """Return NDCG and novelty at 20 on a split, from the lists of `recommend`."""
    lists = load_model(model).recommend(k=20, exclude="train").groupby("user")["item"].agg(list)
    train, truth = (pd.read_parquet(data / f"{name}.parquet") for name in ("train", split))
    counts, ndcg, novelty = train["item"].value_counts(), [], []
    for user, held_out in truth.groupby("user")["item"].agg(set).items():
        gains = [(item in held_out) / math.log2(at + 2) for at, item in enumerate(lists[user])]
        ndcg.append(sum(gains) / sum(1 / math.log2(at + 2) for at in range(min(len(held_out), 20))))
        novelty.append(sum(math.log2(len(lists) / counts.get(i, 1)) for i in lists[user]) / 20)
    return {"ndcg_at_20": sum(ndcg) / len(ndcg), "novelty_at_20": sum(novelty) / len(novelty)}


@pytest.mark.slow
def test_own_parts_are_swept_picked_exported_and_served(tmp_path):
    own = shutil.copytree(EXAMPLES / "own_parts", tmp_path / "own")
    for name in ("analysis", "sweeps"):  # Neither the command nor its workers may import these.
        Path(f"{name}.py").write_text("raise SystemExit('shadowed')")
    small = ["trials=1", "confirm_seeds=1", "base.epochs=3", "resources.concurrency=1"]
    small += ["constraints={}"]
    done = fairneg("sweep", own / "spec.yaml", "--out", "out", *(f"--set={s}" for s in small))
    assert done.returncode == 0, done.stderr
    shutil.rmtree(own)
    configs = read_front("out")["configs"]
    picked = open_sweep("out").pick(max_utility_loss=0.9)
    by_method = {each["method"]: each for each in configs if each["test"]}
    assert {"uns", "vae", "hinge"} <= by_method.keys()
    for name, config in {
        c["id"]: c for c in (picked, by_method["vae"], by_method["hinge"])
    }.items():
        export_model("out", model := tmp_path / "models" / name, name)
        for key, value in metrics_from_lists(model, tmp_path / "out/data", "test").items():
            assert value == pytest.approx(config["test"][key], abs=1e-6), (name, key)


def test_the_tutorial_runs_and_its_folder_needs_no_notebook(tmp_path):
    notebook = nbformat.read(EXAMPLES / "tutorial.ipynb", 4)
    assert not any(cell.get("outputs") for cell in notebook.cells)
    variables = {name: str(tmp_path / name) for name in ("IPYTHONDIR", "JUPYTER_RUNTIME_DIR")}
    NotebookClient(notebook, timeout=300, startup_timeout=120).execute(env=os.environ | variables)
    assert "rank" in notebook.cells[-1].outputs[-1]["data"]["text/plain"]

    folder = Path("runs/tutorial").rename("moved")
    status = run_sweep(folder / "spec.yaml", quiet=True)
    assert status["configs"]["done"] > 1 and status["configs"]["failed"] == 0
    hinge = next(each for each in read_front(folder)["configs"] if each["method"] == "hinge")
    assert hinge["valid"]["top_hit_at_20"] > 0
    export_model(folder, "hinge", hinge["id"], seed=hinge["seeds"][0])
    ndcg = metrics_from_lists("hinge", folder / "data", "valid")["ndcg_at_20"]
    assert ndcg == pytest.approx(hinge["valid"]["ndcg_at_20"], abs=1e-6)
