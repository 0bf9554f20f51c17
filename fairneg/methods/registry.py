"""Find a method by name: a built-in one, or a user's own as `module:Class`."""

from fairneg.methods.base import Method
from fairneg.settings.config_errors import SettingError
from fairneg.settings.plugins import builtin_classes, find_class


def named_methods() -> dict[str, type[Method]]:
    """Return the method classes defined in `fairneg/methods`, by name."""
    return builtin_classes("fairneg.methods", Method)


def builtin_methods() -> dict[str, type[Method]]:
    """Return those of `named_methods` that run at their defaults, with nothing but the data."""
    return {
        name: method
        for name, method in named_methods().items()
        if not any(field.is_required() for field in method.Config.model_fields.values())
    }


def find_method(name: object) -> type[Method]:
    """Return the method class that a `method` setting names."""
    found = find_class("method", name, named_methods(), Method)
    if found.embeddings is Method.embeddings and found.current_scorer is Method.current_scorer:
        raise SettingError(
            ("method",), f"{name} is incomplete. Define: current_scorer or embeddings."
        )
    return found
