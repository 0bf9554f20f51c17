"""Train and evaluate one fair recommender.

>>> import fairneg
>>> fairneg.train("demo", method="fairneg", beta=0.6, seed=0).test["recall_disp_at_20"]
"""

import sys

import lazy_loader

from fairneg.moved_modules import MovedModules
from fairneg.system.shadowing import check_for_shadowing

__version__ = "0.1.0"

# The public names are listed in __init__.pyi. Each is imported on first use.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
sys.meta_path.append(MovedModules())  # type: ignore[arg-type]
check_for_shadowing()
