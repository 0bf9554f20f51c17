"""What importing the packages does, and what a type checker sees of them."""

import subprocess
import sys

import pytest

LIBRARIES = "matplotlib mlflow numba numpy optuna pandas pyarrow pydantic ray rich sqlalchemy torch"
USERS_SCRIPT = """\
import analysis
import fairneg
import search_spaces
import sweeps

epoch: int = fairneg.train("demo", seed=1).best_epoch
print(analysis.runs.COLUMNS, fairneg.plugins.searching, search_spaces.schema.spec_schema)
fairneg.train("demo", seed="1")
fairneg.no_such_name
analysis.load_runs(1)
sweeps.run_sweep(quiet="yes")
search_spaces.load_spec(overrides=1)
"""

SETTINGS_SURVIVE_IMPORTS = """
import gc, importlib, logging, os, pkgutil, signal, sys, warnings
os.environ["RAY_RAYLET_PID"] = "1"  # As in a Ray worker.
# What the libraries set when they are imported is not ours to prevent.
import matplotlib.figure, mlflow, numba, optuna, pandas, plotly, pooch, ray.tune, sklearn.ensemble
import scipy.stats, torch

def settings():
    return (
        gc.get_threshold(), gc.isenabled(), dict(os.environ), list(sys.path), sys.excepthook,
        sys.getrecursionlimit(), signal.getsignal(signal.SIGINT), list(logging.root.handlers),
        list(warnings.filters), torch.get_num_threads(), dict(matplotlib.rcParams),
    )

before = settings()
for name in ("fairneg", "search_spaces", "analysis", "sweeps"):
    for module in pkgutil.walk_packages(importlib.import_module(name).__path__, name + "."):
        if not module.name.endswith(("__main__", "pyfunc_model")):
            importlib.import_module(module.name)
        assert settings() == before, module.name
"""


def python(*arguments, cwd):
    return subprocess.run([sys.executable, *arguments], cwd=cwd, capture_output=True, text=True)


def test_mypy_rejects_exactly_the_wrong_lines_of_a_users_script(tmp_path):
    (tmp_path / "script.py").write_text(USERS_SCRIPT)
    # Checking the libraries as well would take a minute.
    skipped = ",".join(f"{name}.*" for name in LIBRARIES.split())
    (tmp_path / "mypy.ini").write_text(
        f"[mypy]\n[mypy-{skipped}]\nfollow_imports = skip\nfollow_imports_for_stubs = true\n"
    )
    output = python("-m", "mypy", "script.py", cwd=tmp_path).stdout
    rejected = {line.split(":")[1] for line in output.splitlines() if ": error:" in line}
    assert rejected == {"8", "9", "10", "11", "12"}, output


@pytest.mark.slow
def test_importing_changes_no_interpreter_setting(tmp_path):
    result = python("-c", SETTINGS_SURVIVE_IMPORTS, cwd=tmp_path)
    assert result.returncode == 0, result.stderr


@pytest.mark.parametrize(
    "path",
    [
        "analysis.runs.COLUMNS",
        "fairneg.plugins.searching",
        "fairneg.data.generate",
        "search_spaces.schema.spec_schema",
        "search_spaces.starter.write_starter",
    ],
)
def test_a_documented_path_works_after_importing_its_package(path, tmp_path):
    result = python("-c", f"import {path.partition('.')[0]}; {path}", cwd=tmp_path)
    assert result.returncode == 0, result.stderr
