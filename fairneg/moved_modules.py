"""Keep the import paths of modules that have moved since a release, such as `fairneg.trainer`."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType

_PACKAGES = {
    "settings": "config config_errors plugins",
    "training": "trainer best_epoch result refitting resolve_config",
    "system": "runtime memory garbage_collection storage spreadsheets",
    "metrics": "sampling_error",
    "serving": "saved_model",
    "engines": "negatives",
}
_MOVED = {
    f"fairneg.{name}": f"fairneg.{package}.{name}"
    for package, names in _PACKAGES.items()
    for name in names.split()
} | {"fairneg.serving.fold_in": "fairneg.scorers.fold_in"}


class MovedModules:
    """An import finder and loader that gives the moved module itself for its earlier name."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in _MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(_MOVED[module.__name__])
