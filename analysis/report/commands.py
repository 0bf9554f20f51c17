"""The shell commands that a report shows. A report gets shared, so they hold no absolute path."""

import shlex
from pathlib import PurePosixPath

from analysis.report.findings import Findings
from analysis.summaries import ConfigSummary
from analysis.tracking.locate import Source
from analysis.tracking.sweep_format import stores_folder

_DEFAULT_PARENT, _UNKNOWN = "runs", "FOLDER"


def shown_folder(source: Source) -> str:
    """Return a sweep's folder by its name, within any study and `runs`, or else `FOLDER`."""
    if source.folder is None:
        return _UNKNOWN
    top = stores_folder(source.folder)
    path = source.folder.resolve().relative_to(top.parent).as_posix()
    if top.parent.name == _DEFAULT_PARENT:
        return f"{_DEFAULT_PARENT}/{path}"
    return f"./{path}" if path.startswith(("-", "~")) else path


def where_to_run(findings: Findings) -> str:
    """Say where the commands work."""
    folders = [shown_folder(source) for source in findings.sources if source.folder]
    tops = " or ".join(dict.fromkeys(f"“{PurePosixPath(each).parts[0]}”" for each in folders))
    sentences = [f"Run commands in the folder that holds {tops}."] if folders else []
    if len(folders) < len(findings.sources):
        sentences.append(f"{_UNKNOWN} stands for the sweep's folder.")
    return " ".join(sentences)


def export(findings: Findings, summary: ConfigSummary) -> str:
    """Return the command that saves a config as a model."""
    source, config = findings.origin(summary)
    return shlex.join(
        ["fairneg", "export", shown_folder(source), "--config", config, "--out", "model"]
    )


def repeat(source: Source) -> str:
    """Return the command that runs a sweep again, in a new folder."""
    return shlex.join(["fairneg", "sweep", f"{shown_folder(source)}/spec.yaml", "--out", "again"])
