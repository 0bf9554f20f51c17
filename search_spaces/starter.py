"""Write a first spec, fitted to the user's data."""

import os
from pathlib import Path
from typing import Any

from fairneg.data import BUILTINS, Dataset, load_data
from fairneg.data.options import PATHS, merge_options
from fairneg.errors import InputError
from fairneg.methods.registry import builtin_methods
from fairneg.storage import require_writable, write_atomic, write_json
from search_spaces import yaml_text
from search_spaces.schema import spec_schema

SCHEMA_FILE = "fairneg.schema.json"
# From about here, dense Adam's steps over all embeddings take most of an epoch.
_MANY_ROWS = 20_000
_TEMPLATE = """\
# yaml-language-server: $schema=./{schema}
#
# {sizes}
# Groups: {groups}

# Paths start at this file's folder.
{source}
# What to optimise, on the validation split. Each metric knows its direction.
objectives: [ndcg_at_{k}, recall_disp_at_{k}]

trials: 20         # configs per method: the baselines get the same budget
seeds: 2           # runs per config in the search
confirm_seeds: 5   # fresh runs of each method's best configs; only these score the test split

# Fixed for every method.
base:
  backbone: mf     # or lightgcn
  epochs: 100      # at most: a run stops when it no longer improves
  ks: [{ks}]
  optimizer: {optimizer}

# Searched for every method. A list is a choice, and low and high make a range.
space:
  dim: {{low: 16, high: 128, step: 16}}
  l2: {{low: 1e-3, high: 0.2, log: true}}
  lr: {{low: 1e-3, high: 0.03, log: true}}

# An empty entry also searches the method's own settings. Others: {others}.
methods:
  uns: {{}}          # plain BPR, which gains and losses are measured against
  fairstatic: {{}}
  fairneg:
    beta: {{low: 0.1, high: 0.9}}   # weight of the fair negatives
    gamma: {{low: 0, high: 0.2}}    # momentum of the group distribution
  stratified: {{}}   # our extension of FairNeg
"""
_LISTED = ("uns", "fairstatic", "fairneg", "stratified")


def _from(folder: Path, path: str | Path) -> str:
    """A path as the spec should hold it: relative if it is below the spec's folder."""
    whole = Path(path).expanduser().resolve()
    inside = whole.is_relative_to(folder)
    return f"./{whole.relative_to(folder).as_posix()}" if inside else str(whole)


def _text(data: Dataset, source: dict[str, Any]) -> str:
    k = min(20, max(data.n_items // 4, 1))
    shown = ", ".join(repr(name[:40]) for name in data.group_names[:8])
    able = (name for name, m in builtin_methods().items() if m.objection(data) is None)
    count = sum(map(len, data.splits.values()))
    return _TEMPLATE.format(
        schema=SCHEMA_FILE,
        sizes=f"{data.n_users:,} users, {data.n_items:,} items, {count:,} interactions.",
        groups=shown + f", and {data.n_groups - 8} more" * (data.n_groups > 8),
        source=yaml_text.dump(source, inline=False),
        k=k,
        ks=f"{k}, 30" if k == 20 else k,
        optimizer="sparse_adam" if data.n_users + data.n_items > _MANY_ROWS else "adam",
        others=", ".join(name for name in able if name not in _LISTED),
    )


def write_starter(
    data: str | os.PathLike[str], out: str | os.PathLike[str] = "sweep.yaml", **fields: Any
) -> dict[str, Path]:
    """Check the data, and write a commented `spec` for it, with its `schema` beside it.

    Args:
        fields: Fields of `DataOptions`, which go under `prepare`.
    """
    file, name = Path(out).expanduser(), os.fspath(data)
    if file.exists():
        raise InputError(f"{file} exists, and is never overwritten. Choose another --out.")
    require_writable(file.parent)
    options, folder = merge_options(None, fields), file.resolve().parent
    loaded = load_data(name, options)
    prepare = {k: _from(folder, v) if k in PATHS else v for k, v in options.given.items()}
    source: dict[str, Any] = {"data": name if name in BUILTINS else _from(folder, name)}
    folder.mkdir(parents=True, exist_ok=True)
    write_json(file.with_name(SCHEMA_FILE), spec_schema())
    write_atomic(file, _text(loaded, source | ({"prepare": prepare} if prepare else {})))
    return {"spec": file, "schema": file.with_name(SCHEMA_FILE)}
