"""Run a sweep on Ray Tune, searched by Optuna and recorded in MLflow."""

import lazy_loader

import fairneg  # noqa: F401  It names a user's file that hides one of our packages.

# The public names are listed in __init__.pyi. Each is imported on first use.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
