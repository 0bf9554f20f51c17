"""Find a method by name: a built-in one, or a user's own as `module:Class`."""

from fairneg.methods.base import Method
from fairneg.settings.config_errors import SettingError
from fairneg.settings.plugins import builtin_classes, find_class


def builtin_methods() -> dict[str, type[Method]]:
    """Return the method classes defined in `fairneg/methods`, by name."""
    return builtin_classes("fairneg.methods", Method)


def find_method(name: object) -> type[Method]:
    """Return the method class that a `method` setting names."""
    found = find_class("method", name, builtin_methods(), Method)
    if found.embeddings is Method.embeddings and found.current_scorer is Method.current_scorer:
        raise SettingError(
            ("method",), f"{name} is incomplete. Define: current_scorer or embeddings."
        )
    return found
