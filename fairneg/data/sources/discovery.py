"""Work out which files belong together: interactions, given splits, and the items' groups."""

import re
from dataclasses import dataclass, field
from pathlib import Path

from fairneg.data.readers.archives import File, file_at, files_in
from fairneg.data.readers.detect import Part, only_table, tables_among
from fairneg.errors import InputError

MOVIELENS_MIN_COUNT = 6
_MOVIELENS = {"ratings.dat": "movies.dat", "ratings.csv": "movies.csv", "u.data": "u.item"}
_SPLITS = {"train": "train|training", "valid": "valid|validation|val|dev", "test": "test|testing"}
_ITEMS = re.compile("items?|products?|movies|groups|item_groups", re.IGNORECASE)


@dataclass(frozen=True)
class SourceFiles:
    """The files of one data set.

    Attributes:
        name: The data set's label.
        source: The whole, as messages name it.
        parts: The interactions: by split, or one file under `train`, or by category.
        items: A file that came with them and gives the groups.
        by_category: Whether each part is one group, as with Amazon's ratings.
        min_count: The filter that suits this source, unless the user sets one.
    """

    name: str
    source: str
    parts: dict[str, Part] = field(repr=False)
    items: File | None = None
    by_category: bool = False
    min_count: int = 1


def _one(files: list[File], what: str, label: str) -> File | None:
    if len(files) > 1:
        names = " and ".join(file.label for file in files[:3])
        raise InputError(f"{names} could each be {what} of {label}. Name the files one by one.")
    return files[0] if files else None


def movielens_in(files: list[File], name: str, label: str) -> SourceFiles | None:
    """The ratings and films of any MovieLens edition."""
    named = {file.name.lower(): file for file in reversed(files)}
    for ratings, films in _MOVIELENS.items():
        if ratings in named and films in named:
            parts: dict[str, Part] = {"train": named[ratings]}
            return SourceFiles(name, label, parts, named[films], min_count=MOVIELENS_MIN_COUNT)
    return None


def _split_of(file: File) -> str | None:
    words = (f"(.*[._ -])?({names})" for names in _SPLITS.values())
    found = (s for s, w in zip(_SPLITS, words, strict=True) if re.fullmatch(w, file.stem.lower()))
    return next(found, None)


def _recognise(files: list[File], name: str, label: str) -> SourceFiles | None:
    if bundle := movielens_in(files, name, label):
        return bundle
    lists = [file for file in files if file.suffix == ".item"]
    lists = lists or [file for file in tables_among(files) if _ITEMS.fullmatch(file.stem)]
    tables = [file for file in tables_among(files) if file not in lists]
    items = _one(lists, "the items", label)
    splits = {
        s: _one([f for f in tables if _split_of(f) == s], f"the {s} split", label) for s in _SPLITS
    }
    if splits["train"] and splits["test"]:
        return SourceFiles(
            name, label, {split: file for split, file in splits.items() if file}, items
        )
    amazon = {file.stem[8:]: file for file in tables if file.name.startswith("ratings_")}
    if len(amazon) > 1:
        return SourceFiles(name, label, dict(amazon), by_category=True)
    tables = [file for file in tables if file.suffix == ".inter"] or tables
    return SourceFiles(name, label, {"train": tables[0]}, items) if len(tables) == 1 else None


def _around(path: Path) -> SourceFiles:
    """One file, and those that its kind is known to have beside it."""
    file = file_at(path)
    beside = {"train.txt": "test.txt", **_MOVIELENS}.get(file.name.lower())
    if file.suffix == ".inter":
        beside = file.name.partition(".")[0] + ".item"
    if beside is None or not (other := path.with_name(beside)).is_file():
        return SourceFiles(file.stem, file.label, {"train": file})
    name = file.stem if file.suffix == ".inter" else path.resolve().parent.name
    files = [file, file_at(other)]
    files += [file_at(v) for v in path.parent.glob("val*.txt") if beside == "test.txt"]
    return _recognise(files, name, file.label) or SourceFiles(
        file.stem, file.label, {"train": file}
    )


def discover_files(path: Path) -> SourceFiles:
    """What a file, a folder or a zip archive holds."""
    files = files_in(path)
    if files is None:
        return _around(path)
    name = path.resolve().name if path.is_dir() else Path(path.stem).stem
    if bundle := _recognise(files, name, str(path)):
        return bundle
    if not path.is_dir():
        return SourceFiles(name, str(path), {"train": only_table(files, str(path))})
    held = ", ".join(file.name for file in files[:10]) or "no file"
    raise InputError(
        f"{path} holds {held}. That is neither a prepared folder, MovieLens, RecBole's files, nor "
        "train and test files. Name the file of interactions itself."
    )
