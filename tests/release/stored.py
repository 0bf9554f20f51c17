"""Read the fixtures of a release, and the records in a sweep's folder."""

import json
import tarfile
from pathlib import Path

V1 = Path(__file__).parent / "v1"
ARCHIVES = ("data", "model", "finished", "extension", "interrupted", "raw", "reproduction", "runs")


def read_json(file):
    return json.loads(Path(file).read_bytes())


def unpack(name, parent, release=V1):
    """Extract the folder `name` into `parent`, and return its path."""
    with tarfile.open(release / f"{name}.tar.xz") as archive:
        archive.extractall(parent, filter="data")
    return parent / name


def records(sweep, kind):
    """The files in a sweep's `configs/` or `runs/`, by name."""
    return {file.stem: read_json(file) for file in sorted((sweep / kind).glob("*.json"))}


def record_bytes(sweep):
    """The content of each config's and each run's file."""
    files = [*sweep.glob("configs/*.json"), *sweep.glob("runs/*.json")]
    return {file.relative_to(sweep): file.read_bytes() for file in files}
