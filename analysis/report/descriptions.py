"""Describe methods and their settings in the words of their classes, users' own included."""

import ast
import inspect
from itertools import pairwise
from pathlib import Path

from analysis.report.findings import Findings
from analysis.summaries import ConfigSummary
from fairneg.errors import InputError
from fairneg.settings.config import TrainConfig


def _archived(folder: Path | None, references: list[str], key: str) -> str | None:
    """Read a field's docstring from a sweep's copy of a user's module, without running it."""
    from fairneg.settings.plugins import module_of

    found = set()
    for reference in references if folder else ():
        try:
            tree = ast.parse(Path(folder or "", f"{module_of(reference)}.py").read_bytes())
        except (OSError, SyntaxError, ValueError):
            continue
        bodies = (node.body for node in ast.walk(tree) if isinstance(node, ast.ClassDef))
        for pair in (pair for body in bodies for pair in pairwise(body)):
            match pair:
                case ast.AnnAssign(ast.Name(name)), ast.Expr(ast.Constant(str(text))):
                    found |= {text} if name == key else set()
    # Two classes may give one name different meanings.
    return found.pop() if len(found) == 1 else None


def _declared(config: type[TrainConfig], key: str) -> str | None:
    """Return a field's description. One that only changes a default keeps its parent's."""
    fields = (getattr(each, "model_fields", {}).get(key) for each in config.__mro__)
    return next((field.description for field in fields if field and field.description), None)


def of_setting(findings: Findings, summary: ConfigSummary, key: str) -> str:
    """Say what a setting does in a config's method."""
    from fairneg.training.resolve_config import config_class  # Lazy: it imports torch.

    settings = summary["settings"]
    try:
        text = _declared(config_class(settings), key) or "Its Config gives no description."
    except InputError:
        own = [name for name in (settings["method"], settings["backbone"]) if ":" in name]
        text = (
            _archived(findings.origin(summary)[0].folder, own, key)
            or _declared(TrainConfig, key)
            or f"No description, as {' or '.join(own) or 'its method'} cannot be imported here."
        )
    return " ".join(text.replace("`", "").split())


def of_method(summary: ConfigSummary) -> str:
    """Return the first line of a method's docstring, after its name if that is not the label."""
    from fairneg.methods.registry import find_method  # Lazy: it imports torch.

    name = summary["settings"]["method"]
    try:
        text = inspect.cleandoc(find_method(name).__doc__ or "").partition("\n")[0]
    except InputError:
        text = ""
    text = text.replace("`", "") or "A method of your own."
    return text if name == summary["method"] else f"{name}. {text}"
