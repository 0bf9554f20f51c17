"""The built-in data sets, and the recipes that build them."""

import logging
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

from fairneg.data.dataset import Dataset
from fairneg.data.options import DataOptions
from fairneg.data.preprocessing.pipeline import assemble
from fairneg.data.readers.archives import file_at
from fairneg.data.readers.detect import TableSource
from fairneg.data.readers.headerless import RATINGS
from fairneg.data.sources.discovery import SourceFiles, discover_files
from fairneg.data.sources.download import Remote, data_folders
from fairneg.data.sources.synthetic import generate
from fairneg.data.sources.user_files import read_user_files

log = logging.getLogger(__name__)

ML1M = Remote(
    "https://files.grouplens.org/datasets/movielens/ml-1m.zip",
    "md5:c4d9eecfca2ab87c1945afe126590906",
)
AMAZON = "https://snap.stanford.edu/data/amazon/productGraph/categoryFiles/ratings_{}.csv"
LIGHTGCN = "https://raw.githubusercontent.com/kuandeng/LightGCN/master/Data/{}/{}.txt"
_LIGHTGCN_SETS = ("gowalla", "yelp2018")


def _demo(name: str, split_seed: int) -> Dataset:
    return replace(generate(split_seed=split_seed), name=name)


def _ml1m(genres: tuple[str, ...], name: str, split_seed: int) -> Dataset:
    paths = (folder / "ml-1m" for folder in data_folders())
    unpacked = next((path for path in paths if (path / "ratings.dat").is_file()), None)
    rows = read_user_files(discover_files(unpacked or ML1M.fetch()), DataOptions())
    return assemble(replace(rows, name=name), DataOptions(groups=genres, split_seed=split_seed))


def _amazon(categories: tuple[str, ...], min_count: int, name: str, split_seed: int) -> Dataset:
    """Build an Amazon data set with the recipe of Zhu et al. (2020).

    If a raw ratings file is not on this machine but their published subset is, use the subset.
    """
    options = DataOptions(split_seed=split_seed)
    remotes = {category: Remote(AMAZON.format(category)) for category in categories}
    subsets = [path for folder in data_folders() if (path := Path(folder, f"{name}.csv")).is_file()]
    if subsets and not all(remote.local() for remote in remotes.values()):
        log.info("Using %s as it is, in place of the raw Amazon ratings.", subsets[0])
        return assemble(read_user_files(discover_files(subsets[0]), options), options)

    files: dict[str, TableSource] = {
        group: file_at(remote.fetch()) for group, remote in remotes.items()
    }
    source_files = SourceFiles(
        name=name, source=name, interactions=files, by_category=True, min_count=min_count
    )
    return assemble(read_user_files(source_files, DataOptions(columns=RATINGS)), options)


def _lightgcn_split(name: str, split_seed: int) -> Dataset:
    """Read the split of He et al. (2020). Its most popular fifth of the items is the head."""
    options = DataOptions(head_share=0.2, split_seed=split_seed)
    files: dict[str, TableSource] = {
        split: file_at(Remote(LIGHTGCN.format(name, split), depth=2).fetch())
        for split in ("train", "test")
    }
    source_files = SourceFiles(name=name, source=name, interactions=files)
    return assemble(read_user_files(source_files, options), options)


_GROCERY = "Grocery_and_Gourmet_Food"
_RECIPES: dict[str, Callable[[str, int], Dataset]] = {
    "demo": _demo,
    "ml1m-2": partial(_ml1m, ("Sci-Fi", "Horror")),
    "ml1m-4": partial(_ml1m, ("Sci-Fi", "Adventure", "Children's", "Horror")),
    "amazon-2": partial(_amazon, (_GROCERY, "Toys_and_Games"), 8),
    "amazon-4": partial(
        _amazon, (_GROCERY, "Office_Products", "Pet_Supplies", "Tools_and_Home_Improvement"), 10
    ),
    **dict.fromkeys(_LIGHTGCN_SETS, _lightgcn_split),
}
BUILTINS = tuple(_RECIPES)
"""The names of the built-in data sets, which `load_data` accepts as a source."""


def builtin_names(folder: Path = Path()) -> list[str]:
    """Return the names that mean a built-in data set in `folder`.

    A user's own folder with the name of a LightGCN set takes precedence.
    """
    return [name for name in BUILTINS if not (name in _LIGHTGCN_SETS and (folder / name).exists())]


def load_builtin(name: str, options: DataOptions) -> Dataset:
    """Build a built-in data set. Only the split seed can be changed."""
    options.require_only(
        {"split_seed"},
        f"the built-in data set {name}, whose recipe is fixed",
        "Leave that out, or name a MovieLens folder or your own file instead.",
    )
    return _RECIPES[name](name, options.split_seed or 0)
