"""A study's folder: its manifest, and a spec that names the folder of each data set's sweep."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from analysis.tracking.credentials import redact
from analysis.tracking.sweep_format import STUDY_FORMAT
from fairneg.system.storage import write_atomic
from search_spaces import yaml_text
from sweeps.state.folder import new_name


def create_study(out: Path, stores: Mapping[str, str | None]) -> None:
    """Mark `out` as a study with these URIs and no data set yet, unless it is one."""
    if not STUDY_FORMAT.holds(out):
        out.mkdir(parents=True, exist_ok=True)
        _write(out, {"name": new_name(out), "data_sets": []}, stores)


def _write(out: Path, manifest: Mapping[str, Any], stores: Mapping[str, str | None]) -> None:
    STUDY_FORMAT.write(out, {**manifest, **{k: uri and redact(uri) for k, uri in stores.items()}})


def update_study(out: Path, names: Iterable[str], stores: Mapping[str, str | None]) -> None:
    """Make the sweeps of these names the study's. The folder of any other one stays as it is."""
    data = {name: {"spec": f"./{name}/spec.yaml"} for name in names}
    write_atomic(out / "spec.yaml", yaml_text.dump({"data": data}))
    _write(out, STUDY_FORMAT.read(out) | {"data_sets": list(data)}, stores)
