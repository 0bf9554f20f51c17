"""Bring a sweep's own MLflow database to the schema of the installed MLflow."""

import logging
import shutil
import subprocess
import sys
from pathlib import Path

from analysis.tracking.mlflow_internals import installed_version
from analysis.tracking.sweep_format import DATABASE, STUDY_FORMAT, SWEEP_FORMAT
from analysis.tracking.uris import SQLITE_PREFIX, escape_sqlite
from fairneg.system.storage import PARTIAL

log = logging.getLogger(__name__)


def needs_upgrade(file: Path, error: Exception) -> bool:
    """Return whether `error` is MLflow's refusal of the schema of a sweep's own database."""
    is_own = file.name == DATABASE and any(
        f.holds(file.parent) for f in (SWEEP_FORMAT, STUDY_FORMAT)
    )
    return is_own and "out-of-date database schema" in str(error)


def upgrade(file: Path) -> None:
    """Migrate the database, or if MLflow cannot, leave its place empty. The old file is kept."""
    backup = file.with_name(f"{file.name}.before-{installed_version()}")
    copy = file.with_name(f".{file.name}.upgraded{PARTIAL}")
    shutil.copyfile(file, copy)
    command = ["-P", "-m", "mlflow", "db", "upgrade", escape_sqlite(f"{SQLITE_PREFIX}{copy}")]
    has_worked = subprocess.run([sys.executable, *command], capture_output=True).returncode == 0
    file.replace(backup)
    if has_worked:
        copy.replace(file)
        outcome = "It was migrated"
    else:
        copy.unlink()
        outcome = "It cannot be migrated, so the sweep's command fills a new one from the records"
    log.warning("%s is from another MLflow release. %s. The old file is %s.", file, outcome, backup)
