"""The settings of a run, their validation, and users' own classes that they name."""

import lazy_loader

# `fairneg.plugins` is public, and is looked up here on first use.
__getattr__, __dir__, __all__ = lazy_loader.attach(__name__, ["plugins"])
