"""Find a method by name: a built-in one, or a user's own as `module:Class`."""

from fairneg.methods.base import Method
from fairneg.plugins import builtin_classes, find_class


def builtin_methods() -> dict[str, type[Method]]:
    """Return the method classes defined in `fairneg/methods`, by name."""
    return builtin_classes("fairneg.methods", Method)


def find_method(name: object) -> type[Method]:
    """Return the method class that a `method` setting names."""
    return find_class("method", name, builtin_methods(), Method)
