"""Make the fixtures in `v1/` with the released code, from generated data alone.

They are made once. A test that fails on them shows that users' folders or code would break, so fix
the product and leave the fixtures. A new format gets a folder of its own, `v2/`, beside this one.

To run this against the released commit, from the root of the repository:

    git clone . ../released && git -C ../released checkout dff26eb
    cp -r tests/release ../released/tests/
    cd ../released && PYTHONPATH=. PYTHON -m tests.release.make_fixtures

PYTHON is an interpreter with the libraries of that commit's `constraints.txt`. The inputs are
`v1/spec.yaml` and `v1/released_plugin.py`; every other file in `v1/` is written anew.
"""

import contextlib
import getpass
import importlib
import json
import os
import re
import shutil
import signal
import socket
import sqlite3
import subprocess
import tarfile
import tempfile
import time
from pathlib import Path

import torch

import fairneg
from fairneg.data import generate, save_data
from fairneg.plugins import searching
from tests.release import interface, observations
from tests.release.arithmetic import probe
from tests.release.commands import CHECKOUT, SERVER_VARIABLES, json_of, json_of_child, start
from tests.release.private_text import ABSOLUTE_PATH, HOST, texts_in
from tests.release.stored import ARCHIVES, V1, record_bytes, records

COMMIT = "dff26eb"
PACKAGES = ("fairneg", "fairneg.data", "sweeps", "analysis", "search_spaces")
OTHER_NAMES = (
    "fairneg:__version__",
    "fairneg.plugins:searching",
    "analysis.runs:COLUMNS",
    "search_spaces.starter:write_starter",
    "search_spaces.schema:spec_schema",
    "sweeps.cli:main",
)
# FairNeg has the most state to restore, and the Gaussian process has proposals yet to make.
INTERRUPTED_RUN = "fairneg-005.search.0"
MLFLOW_PATHS = (
    ("experiments", "artifact_location"),
    ("experiment_tags", "value"),
    ("runs", "artifact_uri"),
)
SHORT = {"epochs": 4, "dim": 4, "batch_size": 256, "lr": 0.03, "ks": [20], "device": "cpu"}
VARIANTS = {
    "lightgcn": {"backbone": "lightgcn"},
    "sparse-adam": {"optimizer": "sparse_adam"},
    "torch-uns": {"engine": "torch", "method": "uns"},
    "torch-lightgcn": {"engine": "torch", "method": "uns", "backbone": "lightgcn"},
    "torch-fairneg": {"engine": "torch", "method": "fairneg"},
    "plugin-bpr-method": {"method": "released_plugin:Tempered", "power": 0.5},
    "plugin-method": {"method": "released_plugin:LeastSquares"},
    "plugin-backbone": {"method": "uns", "backbone": "released_plugin:Cosine", "scale": 2},
}


def require_the_release():
    def git(*arguments):
        return subprocess.check_output(["git", "-C", CHECKOUT, *arguments], text=True)

    if not git("rev-parse", "HEAD").startswith(COMMIT) or git("diff", "HEAD"):
        raise SystemExit(f"{CHECKOUT} is not a clean checkout of {COMMIT}.")


def write_json(file, value):
    file.write_text(json.dumps(value, indent=1) + "\n")


def disguise_host():
    """Give child processes another host name. Editing it later would spoil MLflow's digests."""
    Path("site").mkdir()
    Path("site/sitecustomize.py").write_text(
        f"import socket\nsocket.gethostname = lambda: {HOST!r}"
    )
    os.environ["PYTHONPATH"] = str(Path("site").resolve())


def make_raw_files():
    """Generated interactions in the layout of MovieLens 1M, for `reproduce` to find."""
    data = generate(users=80, items=160, interactions=3200, groups=4, seed=1)
    genres = ("Sci-Fi", "Horror", "Adventure", "Children's")
    pairs = (pair for s in data.splits.values() for pair in zip(s.users, s.items, strict=True))
    folder = Path("raw/ml-1m")
    folder.mkdir(parents=True)
    (folder / "ratings.dat").write_text("".join(f"{u + 1}::{i + 1}::5::1\n" for u, i in pairs))
    movies = (f"{i}::Generated {i}::{genres[g]}\n" for i, g in enumerate(data.item_groups, 1))
    (folder / "movies.dat").write_text("".join(movies))


def make_interrupted_sweep():
    folder = Path("interrupted")
    checkpoint = folder / "checkpoints" / f"{INTERRUPTED_RUN}.pt"
    for _ in range(5):
        shutil.rmtree(folder, ignore_errors=True)
        with start("sweep", "spec.yaml", "--out", folder, "--set=checkpoint_seconds=1e-6") as child:
            while child.poll() is None and not checkpoint.exists():
                time.sleep(0.001)
            child.send_signal(signal.SIGINT)
            child.communicate()
        if child.returncode == 130 and checkpoint.exists():
            return
    raise SystemExit("The sweep could not be interrupted in the middle of a run.")


def make_extension():
    """The records that one more trial per method adds to the finished sweep."""
    shutil.copytree("finished", "extending")
    json_of_child("sweep", "extending/spec.yaml", "--set", "trials=9")
    before = record_bytes(Path("finished"))
    for file, content in record_bytes(Path("extending")).items():
        if file not in before:
            Path("extension", file).parent.mkdir(parents=True, exist_ok=True)
            Path("extension", file).write_bytes(content)


def make_reproduction():
    """Two tables. Their databases are left out, as the command rebuilds them."""
    json_of_child(*observations.REPRODUCE, "--data=ml1m-4", "--method=uns")
    json_of_child(*observations.REPRODUCE, "--data=ml1m-2", "--method=uns,fairneg")
    for database in Path("reproduction").glob("*/*.db"):
        database.unlink()


def make_runs(data, methods):
    """A short run of each method, engine and plugin, and its state halfway."""
    Path("runs").mkdir()
    for name, own in ({method: {"method": method} for method in methods} | VARIANTS).items():
        with searching(V1):
            trainer = fairneg.Trainer(data, SHORT | own, seed=3)
        while not trainer.done:
            if trainer.step()["epoch"] == 2:
                torch.save(trainer.state_dict(), f"runs/{name}.pt")
        write_json(Path(f"runs/{name}.json"), trainer.result().to_dict() | {"given": SHORT | own})


def scrub(folder):
    """Leave `folder` as if it had been moved here, from a place that has no absolute path."""
    here = Path.cwd()
    for file in folder.rglob("*.db"):
        with contextlib.closing(sqlite3.connect(file, isolation_level=None)) as database:
            if file.name == "mlflow.db":
                for table, column in MLFLOW_PATHS:
                    for old in (here.as_uri(), str(here)):
                        change = f"UPDATE {table} SET {column} = replace({column}, ?, ?)"
                        database.execute(change, (old, HOST))
                unused = "UPDATE experiments SET artifact_location = ? WHERE name = 'Default'"
                database.execute(unused, (f"{HOST}/mlruns/0",))
            database.execute("VACUUM")
    for file in folder.rglob("*.json"):
        file.write_text(file.read_text().replace(str(here), HOST))
    for file in folder.rglob("*.log"):
        file.write_text(ABSOLUTE_PATH.sub(HOST, file.read_text()))
    for file in folder.rglob("report.html"):
        # The copy of plotly.js takes megabytes.
        page = file.read_text().replace(str(here), HOST)
        file.write_text(re.sub(r"(?s)<script>.*?</script>", "<script></script>", page))
    names = re.compile(rf"\b({re.escape(socket.gethostname())}|{re.escape(getpass.getuser())})\b")
    for file, text in texts_in(folder).items():
        if found := ABSOLUTE_PATH.search(text) or names.search(text):
            raise SystemExit(f"{file} holds {text[max(found.start() - 40, 0) : found.end() + 40]}")


def pack(name):
    def anonymous(member):
        return member.replace(uid=0, gid=0, uname="", gname="", mtime=0, deep=False)

    scrub(Path(name))
    with tarfile.open(V1 / f"{name}.tar.xz", "w:xz", preset=9) as archive:
        archive.add(name, filter=anonymous)


def record_interface(work):
    """Describe the interface, and record what the commands say of the packed fixtures."""
    names = [f"{p}:{name}" for p in PACKAGES for name in importlib.import_module(p).__all__]
    outputs, spec = observations.command_outputs(), observations.spec_keys()
    data, methods = fairneg.load_data(work / "data"), spec["methods"]["includes"]
    described = {
        "names": {name: interface.describe_name(name) for name in [*names, *OTHER_NAMES]},
        "attributes": observations.attributes(data, work / "model"),
        "classes": interface.builtin_classes(),
        "commands": interface.describe_command(),
        "train_defaults": observations.train_defaults(data, methods),
        "spec": spec,
        "json": observations.json_keys(outputs),
        "columns": observations.table_columns("finished"),
    }
    write_json(V1 / "interface.json", described)
    answers = {key: outputs[key] for key in ("data describe", "status", "front", "pick")}
    answers["recommend"] = json_of("recommend", "model", "-k", 3)
    write_json(V1 / "answers.json", answers)


def make_folders():
    disguise_host()
    data = generate(users=150, items=120, interactions=3600)
    save_data(data, Path("data"))
    for name in ("spec.yaml", "released_plugin.py"):
        shutil.copy(V1 / name, name)
    json_of_child("sweep", "spec.yaml", "--out", "finished")
    assert any(run["state"] == "pruned" for run in records(Path("finished"), "runs").values())
    shutil.copytree("finished", "exporting")
    json_of("export", "exporting", "--out", "model")
    make_extension()
    make_interrupted_sweep()
    make_raw_files()
    make_reproduction()
    make_runs(data, observations.spec_keys()["methods"]["includes"])


def store_all(work):
    for name in ARCHIVES:
        pack(name)
    write_json(V1 / "arithmetic.json", probe())
    with contextlib.chdir(tempfile.mkdtemp(dir=work)):
        record_interface(work)


if __name__ == "__main__":
    require_the_release()
    for variable in SERVER_VARIABLES:
        os.environ.pop(variable, None)
    with tempfile.TemporaryDirectory() as work, contextlib.chdir(work):
        os.environ["FAIRNEG_DATA"] = str(Path.cwd() / "raw")
        make_folders()
        store_all(Path.cwd())
