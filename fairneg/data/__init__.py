"""Data sets: read, group, filter, split and store them. Nothing here imports torch."""

from fairneg.data.dataset import Dataset, Interactions
from fairneg.data.load import describe, load_data, prepare
from fairneg.data.options import DataOptions
from fairneg.data.prepared import save_data
from fairneg.data.sources.builtin import BUILTINS
from fairneg.data.sources.synthetic import generate

__all__ = [
    "BUILTINS",
    "DataOptions",
    "Dataset",
    "Interactions",
    "describe",
    "generate",
    "load_data",
    "prepare",
    "save_data",
]
