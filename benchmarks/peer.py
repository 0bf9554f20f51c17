"""Run RecBole 1.2.1 in its own virtual environment, on the same split as fairneg."""

import json
import os
import subprocess
import tempfile
import venv
from pathlib import Path

import pandas as pd

from fairneg.data import Dataset

_HERE = Path(__file__).parent
_REQUIREMENTS = (
    "torch numpy scipy pandas scikit-learn pyyaml tqdm colorlog colorama texttable thop tabulate "
    "tensorboard absl-py psutil"
)


def install(environment: Path) -> Path:
    """Create RecBole's environment if it is missing, and return its interpreter."""
    python, marker = environment.absolute() / "bin" / "python", environment / "installed"
    if not marker.exists():
        venv.create(environment, with_pip=True)
        pip = [str(python), "-m", "pip", "install", "--quiet"]
        # RecBole's own pins would replace torch, and the two sides should share one version of it.
        subprocess.run([*pip, "--no-deps", "recbole==1.2.1"], check=True)
        pins = ["--constraint", str(_HERE.parent / "constraints.txt"), "--no-warn-conflicts"]
        subprocess.run([*pip, *pins, *_REQUIREMENTS.split()], check=True)
        marker.touch()
    return python


def time_epochs(python: Path, data: Dataset, model: str, dim: int, epochs: int) -> pd.DataFrame:
    """Return the seconds of each phase of RecBole's epochs, with one row per epoch."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch, "same")
        folder.mkdir()
        for name, split in data.splits.items():
            pairs = pd.DataFrame({"user_id:token": split.users, "item_id:token": split.items})
            pairs.to_csv(folder / f"same.{name}.inter", sep="\t", index=False)
        command = [python, "-P", _HERE / "recbole_epochs.py", folder, model, str(dim), str(epochs)]
        threads = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
        process = subprocess.run(
            command, cwd=scratch, env=os.environ | threads, capture_output=True, text=True
        )
    if process.returncode:
        raise SystemExit(f"RecBole failed:\n{process.stderr[-3000:]}")
    return pd.DataFrame(json.loads(process.stdout.splitlines()[-1]))
