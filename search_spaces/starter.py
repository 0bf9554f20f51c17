"""Write a starter spec whose settings suit the user's data."""

import os
from pathlib import Path
from typing import Any

from fairneg.data import BUILTINS, Dataset, load_data
from fairneg.data.options import PATHS, merge_options
from fairneg.errors import InputError
from fairneg.storage import require_writable, write_atomic, write_json
from search_spaces import yaml_text
from search_spaces.schema import spec_schema

SCHEMA_FILE = "fairneg.schema.json"
# Above about this many users plus items, dense Adam's embedding updates take most of an epoch.
_SPARSE_ADAM_ABOVE = 20_000
_TEMPLATE = """\
# yaml-language-server: $schema=./{schema}
#
# {sizes}
# Groups: {groups}

# Relative paths start at this file's folder.
{source}
# What to optimise, on the validation split. A metric's name determines its direction.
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

# An empty entry also searches the method's own hyperparameters. Others: {others}.
methods:
  uns: {{}}          # plain BPR, which gains and losses are measured against
  fairstatic: {{}}
  fairneg:
    beta: {{low: 0.1, high: 0.9}}   # weight of the fair negatives
    gamma: {{low: 0, high: 0.2}}    # momentum of the group distribution
  stratified: {{}}   # our extension of FairNeg
"""
_LISTED = ("uns", "fairstatic", "fairneg", "stratified")


def _spec_path(folder: Path, path: str | Path) -> str:
    """Return `path` relative to the spec's folder if it is inside it, and otherwise absolute."""
    absolute = Path(path).expanduser().resolve()
    inside = absolute.is_relative_to(folder)
    return f"./{absolute.relative_to(folder).as_posix()}" if inside else str(absolute)


def _render(data: Dataset, source: dict[str, Any]) -> str:
    from fairneg.methods.registry import builtin_methods  # It imports torch.

    k = min(20, max(data.n_items // 4, 1))
    shown = ", ".join(repr(name[:40]) for name in data.group_names[:8])
    if data.n_groups > 8:
        shown += f", and {data.n_groups - 8} more"
    supported = (name for name, m in builtin_methods().items() if m.objection(data) is None)
    count = sum(map(len, data.splits.values()))
    return _TEMPLATE.format(
        schema=SCHEMA_FILE,
        sizes=f"{data.n_users:,} users, {data.n_items:,} items, {count:,} interactions.",
        groups=shown,
        source=yaml_text.dump(source, inline=False),
        k=k,
        ks=f"{k}, 30" if k == 20 else k,
        optimizer="sparse_adam" if data.n_users + data.n_items > _SPARSE_ADAM_ABOVE else "adam",
        others=", ".join(name for name in supported if name not in _LISTED),
    )


def write_starter(
    data: str | os.PathLike[str], out: str | os.PathLike[str] = "sweep.yaml", **fields: Any
) -> dict[str, Path]:
    """Check the data, and write a commented starter spec with its JSON Schema next to it.

    Args:
        data: A built-in name, or a path that `load_data` accepts.
        out: The spec file to write. It must not exist.
        **fields: Fields of `DataOptions`, which are written under the spec's `prepare`.

    Returns:
        The paths of the two files, under the keys `spec` and `schema`.

    Raises:
        InputError: If `out` exists or is not writable, or the data cannot be loaded.
    """
    file, name = Path(out).expanduser(), os.fspath(data)
    if file.exists():
        raise InputError(f"{file} exists, and is never overwritten. Choose another --out.")
    require_writable(file.parent)
    options, folder = merge_options(None, fields), file.resolve().parent
    loaded = load_data(name, options)
    prepare = {k: _spec_path(folder, v) if k in PATHS else v for k, v in options.given.items()}
    source: dict[str, Any] = {"data": name if name in BUILTINS else _spec_path(folder, name)}
    folder.mkdir(parents=True, exist_ok=True)
    write_json(file.with_name(SCHEMA_FILE), spec_schema())
    write_atomic(file, _render(loaded, source | ({"prepare": prepare} if prepare else {})))
    return {"spec": file, "schema": file.with_name(SCHEMA_FILE)}
