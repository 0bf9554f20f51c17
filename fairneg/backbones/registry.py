"""Find a backbone by name: a built-in one, or a user's own as `module:Class`."""

from fairneg.backbones.base import Backbone
from fairneg.settings.plugins import builtin_classes, find_class


def builtin_backbones() -> dict[str, type[Backbone]]:
    """Return the backbone classes defined in `fairneg/backbones`, by name."""
    return builtin_classes("fairneg.backbones", Backbone)


def find_backbone(name: object) -> type[Backbone]:
    """Return the backbone class that a `backbone` setting names."""
    return find_class("backbone", name, builtin_backbones(), Backbone)
