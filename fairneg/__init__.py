"""Train and evaluate one fair recommender.

>>> import fairneg
>>> fairneg.train("demo", method="fairneg", beta=0.6, seed=0).test["recall_disp_at_20"]
"""

from fairneg.lazy import lazy_exports

__version__ = "0.1.0"

__all__, __getattr__ = lazy_exports(
    {
        "fairneg.backbones.base": ["Backbone"],
        "fairneg.config": ["TrainConfig"],
        "fairneg.data": ["Dataset", "load_data"],
        "fairneg.engines.base": ["Batch", "Embeddings"],
        "fairneg.errors": ["DivergedError", "FairNegError", "InputError"],
        "fairneg.methods.base": ["BprMethod", "Method"],
        "fairneg.saved_model": ["Model", "load_model", "save_model"],
        "fairneg.negatives": ["Negatives"],
        "fairneg.trainer": ["Result", "Trainer", "train"],
    }
)
