"""Write a starter spec whose settings suit the user's data."""

import os
from pathlib import Path
from typing import Any

from fairneg.data import Dataset, load_data
from fairneg.data.options import PATHS, merge_options
from fairneg.data.sources.builtin import builtin_names
from fairneg.errors import InputError, argument, listed
from fairneg.metrics import parse_metric
from fairneg.settings.config_errors import SettingValues
from fairneg.system.storage import require_writable, write_atomic, write_json
from search_spaces import yaml_text
from search_spaces.rerank_bounds import automatic_bounds, implied_policy
from search_spaces.schema import spec_schema
from search_spaces.sizing import sized_default_spec

SCHEMA_FILE = "fairneg.schema.json"
_DESCRIBED = ("uns", "fairneg", "stratified")
_TEMPLATE = """\
# yaml-language-server: $schema=./{schema}
#
# {sizes}
# Groups: {groups}

# Relative paths start at this file's folder.
{source}
# What to optimise, on the validation split. A metric's name determines its direction.
objectives: [ndcg_at_{k}, {fairness}_at_{k}]

trials: 20         # configs per method: the baselines get the same budget
seeds: 2           # runs per config in the search; a deterministic method runs once
confirm_seeds: 5   # fresh runs of each method's best configs; only these score the test split

# Test a second fit on the training and validation splits, as published benchmarks do.
refit_for_test: {refit}

# Each trained model is also re-ranked to each of these bounds or floors, without retraining.
rerank_bounds: {bounds}

# In the search, MLflow gets only the curves of the objectives, the loss and p.
tracking: {{curves: main}}

# Fixed for every method that uses them. A run stops before `epochs` if it no longer improves.
base:
  backbone: mf     # or lightgcn
  ks: [{ks}]
{base}

# Searched for every method that uses them. A list is a choice, and low and high make a range.
space:
{space}

# An empty entry also searches the method's own hyperparameters. Others: {others}.
methods:
  uns: {{}}          # plain BPR, which gains and losses are measured against
  fairneg:         # beta weighs the fair negatives; gamma is the group distribution's momentum
{fairneg}
  stratified: {{}}   # our extension of FairNeg
  # A closed-form item-to-item model, which `space` does not apply to, and weighted least squares.
{linear}
"""


def _inline(value: Any) -> str:
    return yaml_text.dump(value).splitlines()[0]


def _entries(values: SettingValues, indent: int) -> str:
    """Return a line of YAML for each key."""
    lines = (f"{key}: {_inline(value)}" for key, value in values.items())
    return "\n".join(" " * indent + line for line in lines)


def _spec_path(folder: Path, path: str | Path) -> str:
    """Return `path` relative to the spec's folder if it is inside it, and otherwise absolute."""
    absolute = Path(path).expanduser().resolve()
    inside = absolute.is_relative_to(folder)
    return f"./{absolute.relative_to(folder).as_posix()}" if inside else str(absolute)


def _render(data: Dataset, source: yaml_text.Document) -> str:
    from fairneg.methods.registry import builtin_methods  # It imports torch.

    k = min(20, max(data.n_items // 4, 1))
    supported = (name for name, m in builtin_methods().items() if m.objection(data) is None)
    count = sum(map(len, data.splits.values()))
    default = sized_default_spec(data)
    return _TEMPLATE.format(
        schema=SCHEMA_FILE,
        sizes=f"{data.n_users:,} users, {data.n_items:,} items, {count:,} interactions.",
        groups=listed((name[:40] for name in data.group_names), 8),
        source=yaml_text.dump(source, inline=False),
        k=k,
        ks=f"{k}, 30" if k == 20 else k,
        bounds=_inline(list(automatic_bounds(data, implied_policy(default["objectives"]), k))),
        fairness=parse_metric(default["objectives"][1])[0],
        base=_entries(default["base"], indent=2),
        space=_entries(default["space"], indent=2),
        fairneg=_entries(default["methods"]["fairneg"], indent=4),
        linear="\n".join(
            f"  {name}:\n{_entries(entry, indent=4)}"
            for name, entry in default["methods"].items()
            if name not in _DESCRIBED
        ),
        refit=_inline(default.get("refit_for_test", False)),
        others=", ".join(
            name for name in supported if name not in (*_DESCRIBED, *default["methods"])
        ),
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
        raise InputError(
            f"{file} exists, and is never overwritten. Choose another {argument('out')}."
        )
    require_writable(file.parent)
    options, folder = merge_options(None, fields), file.resolve().parent
    loaded = load_data(name, options)
    prepare = {k: _spec_path(folder, v) if k in PATHS else v for k, v in options.given.items()}
    source: yaml_text.Document = {
        "data": name if name in builtin_names() else _spec_path(folder, name)
    }
    folder.mkdir(parents=True, exist_ok=True)
    write_json(file.with_name(SCHEMA_FILE), spec_schema())
    write_atomic(file, _render(loaded, source | ({"prepare": prepare} if prepare else {})))
    return {"spec": file, "schema": file.with_name(SCHEMA_FILE)}
