"""Package a model folder as an MLflow model, which is served without pickle or fairneg."""

import importlib.metadata
import re
from importlib import resources
from pathlib import Path

from analysis.tracking.client import prepare_environment
from fairneg.errors import InputError, argument
from fairneg.scorers import StoredScorer
from fairneg.serving.item_filter import FILTER_NAMES
from fairneg.serving.saved_model import MODEL_FORMAT
from fairneg.serving.scoring_input import ITEM_COLUMNS, NO_FILTER

_IMPORT = re.compile(r"^from (fairneg\.[\w.]+) import (?:\([^)]*\))?.*\n", re.MULTILINE)
_REQUIREMENTS = ("mlflow", "numpy", "pandas", "safetensors")
_MAX_NAME = 250
_UNREGISTRABLE = re.compile(r"[/:@?\x00-\x1f\ud800-\udfff]|\A\.(\.|\Z)")


def require_model_name(name: str | None) -> None:
    """Raise InputError for a name that MLflow's registry rejects, or cannot find by its URI."""
    if name is not None and (
        not name.strip() or len(name) > _MAX_NAME or _UNREGISTRABLE.search(name)
    ):
        raise InputError(
            f"{argument('register')} cannot be {name!r}. Give a short name on one line, without "
            "/, :, @ or ?, that is not . and does not start with two dots."
        )


def logged_model_name(config: str) -> str:
    """Return a config's id as MLflow allows it for a model: `ease-000@0.08` has `0_08`."""
    return re.sub(r"[^\w@+\-]", "_", config)[:_MAX_NAME] or "model"


def _standalone_source(module: str, included: set[str]) -> str:
    """Return a module's source, with each fairneg module in place of its first import."""
    if module in included:
        return ""
    included.add(module)
    package, _, name = module.rpartition(".")
    source = resources.files(package).joinpath(f"{name}.py").read_text("utf-8")
    return _IMPORT.sub(lambda found: _standalone_source(found[1], included), source)


def package_model(folder: Path, target: Path) -> None:
    """Write the model in `folder` to `target` as an MLflow pyfunc model."""
    prepare_environment()
    from mlflow import pyfunc
    from mlflow.models import ModelSignature
    from mlflow.types import ColSpec, ParamSchema, ParamSpec, Schema

    code = target.with_name("fairneg_served.py")
    modules = [*(kind.__module__ for kind in StoredScorer.kinds()), "sweeps.export.pyfunc_model"]
    included: set[str] = set()
    code.write_text("".join(_standalone_source(name, included) for name in modules), "utf-8")
    columns = {"user": "string", "rank": "long", "item": "string", "score": "float"}
    outputs = [ColSpec(kind, name) for name, kind in columns.items()]
    optional, counts = [*ITEM_COLUMNS, *FILTER_NAMES], ["unknown_items", "unknown_filter_items"]
    manifest = MODEL_FORMAT.read(folder)
    if "user_groups" in (manifest.get("reranking") or {}):
        optional, counts = [*optional, "user_group"], [*counts, "has_user_group"]
    if "min_rating" in manifest.get("data_options", {}):
        optional, counts = [*optional, "rating"], [*counts, "filtered_items"]
    params = [ParamSpec("k", "long", 20), ParamSpec("exclude", "string", "all")]
    params += [ParamSpec(name, "string", NO_FILTER, (-1,)) for name in FILTER_NAMES]
    params += [ParamSpec("shares", "boolean", False)]
    # MLflow lets numbers and lists through a string column. With an array column it refuses CSV,
    # and takes `inputs` and `instances` for one row. Without a schema, it reads 007 in CSV as 7.
    signature = ModelSignature(
        Schema([ColSpec("string", "user"), *(ColSpec("string", name, False) for name in optional)]),
        Schema([*outputs, *(ColSpec("long", name, False) for name in counts)]),
        ParamSchema(params),
    )
    pyfunc.save_model(
        str(target),
        python_model=str(code),
        artifacts={"model": str(folder.resolve())},
        signature=signature,
        pip_requirements=[f"{name}=={importlib.metadata.version(name)}" for name in _REQUIREMENTS],
    )
