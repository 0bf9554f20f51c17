"""The import paths of the second release's modules still give those modules."""

import importlib

import pytest

RELEASED = {
    "best_epoch": "EpochChooser",
    "config": "TrainConfig",
    "config_errors": "SettingError",
    "errors": "InputError",
    "garbage_collection": "__doc__",
    "memory": "require_memory",
    "metrics": "higher_is_better",
    "negatives": "Negatives",
    "plugins": "searching",
    "refitting": "refit",
    "resolve_config": "resolve",
    "result": "Result",
    "runtime": "derive_seed",
    "sampling_error": "SamplingError",
    "saved_model": "load_model",
    "scorers": "Embeddings",
    "spreadsheets": "__doc__",
    "storage": "write_atomic",
    "trainer": "Trainer",
}


@pytest.mark.parametrize(("name", "member"), RELEASED.items())
def test_a_released_path_gives_the_module_itself(name, member):
    module = importlib.import_module(f"fairneg.{name}")
    assert module is importlib.import_module(module.__name__) and getattr(module, member)


def test_no_other_path_is_made_up():
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("fairneg.no_such_module")
