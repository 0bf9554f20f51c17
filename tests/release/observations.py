"""What is recorded of a release and observed again by the tests. Run these in an empty folder."""

import json
from pathlib import Path

import analysis
import fairneg
import search_spaces
import sweeps
from search_spaces.schema import spec_schema
from tests.release.commands import json_of, output_of
from tests.release.interface import describe_json
from tests.release.stored import unpack

REPRODUCE = ("reproduce", "--backbone", "lightgcn", "--seeds", 2, "--out", "reproduction")


def command_outputs():
    """The JSON value of each command that has one. None of these calls starts Ray."""
    for name in ("data", "model", "finished", "reproduction", "raw"):
        unpack(name, Path())
    train = ("train", "--data", "data", "--set", "epochs=2", "--set", "device=cpu")
    return {
        "data describe": json_of("data", "describe", "data"),
        "data prepare": json_of(
            "data", "prepare", "raw/ml-1m", "--groups=Sci-Fi,Horror", "--out=new"
        ),
        "train": json_of(*train),
        "train --out": json_of(*train, "--out", "trained"),
        "status": json_of("status", "finished"),
        "front": json_of("front", "finished"),
        "pick": json_of("pick", "finished"),
        "sweep --dry-run": json_of("sweep", "finished/spec.yaml", "--dry-run"),
        "sweep": json_of("sweep", "finished/spec.yaml"),
        "report": json_of("report", "finished", "--no-figures"),
        "export": json_of("export", "finished", "--out", "exported"),
        "recommend": json_of("recommend", "model", "-k", 1),
        "init": json_of("init", "data"),
        "reproduce --dry-run": json_of(*REPRODUCE, "--data=ml1m-2", "--method=uns", "--dry-run"),
        "doctor": json_of("doctor"),
    }


def json_keys(outputs):
    # These describe the GPUs and the libraries of one machine.
    nodes = [node | {"devices": [], "notes": []} for node in outputs["doctor"]["nodes"]]
    outputs = outputs | {"doctor": outputs["doctor"] | {"nodes": nodes}}
    return {command: describe_json(value) for command, value in outputs.items()}


def spec_keys():
    schema = json.loads(output_of("schema"))
    assert schema.keys() == spec_schema().keys()
    parts = {"Spec": schema} | schema["$defs"]
    keys = {name: part["properties"] for name, part in parts.items() if "properties" in part}
    keys["methods"] = schema["properties"]["methods"]["properties"]
    keys["presets"] = search_spaces.preset_names()
    samplers = keys["Search"]["sampler"]["enum"]
    return {
        name: {"includes": list(each)} for name, each in (keys | {"samplers": samplers}).items()
    }


def train_defaults(data, methods):
    """Every setting of each method on each backbone, at its default."""
    settings = ({"method": m, "backbone": b} for m in methods for b in ("mf", "lightgcn"))
    configs = (fairneg.Trainer(data, each).config for each in settings)
    return {f"{each.method} on {each.backbone}": each.model_dump(mode="json") for each in configs}


def attributes(data, model):
    """The public attributes that only an instance shows."""
    trainer = fairneg.Trainer(data, {"method": "uns"})
    instances = {
        "Trainer": trainer,
        "BprMethod": trainer.method,
        "Backbone": trainer.method.model,
        "Model": fairneg.load_model(model),
        "plan_sweep()": sweeps.plan_sweep({"methods": ["uns"]}, data=data),
    }
    return {
        name: {"includes": [key for key in dir(each) if key[0] != "_" and _is_own(each, key)]}
        for name, each in instances.items()
    }


def _is_own(instance, key):
    inherited = (base for base in type(instance).__mro__ if base.__module__.startswith("torch"))
    return not any(hasattr(base, key) for base in inherited)


def table_columns(sweep):
    """The columns of each DataFrame that `analysis` returns."""
    runs = analysis.load_runs(sweep)
    tables = {
        "load_runs": runs,
        "load_curves": analysis.load_curves(sweep, runs.head(1), ["loss"]),
        "confirmed_means": analysis.confirmed_means(runs),
        "dominated_baselines": analysis.dominated_baselines(runs),
        "hypervolume_by_trial": analysis.hypervolume_by_trial(runs),
        "hypervolumes": analysis.hypervolumes(runs),
        "importances": analysis.importances(runs),
        "paired_tests": analysis.paired_tests(runs, analysis.pick_config(runs)["id"]),
    }
    return {name: {"includes": list(table.columns)} for name, table in tables.items()}
