"""Work out which files belong together: interactions, given splits, and the items' groups."""

import re
from dataclasses import dataclass, field
from pathlib import Path

from fairneg.data.readers.archives import File, file_at, files_in
from fairneg.data.readers.detect import TableSource, only_table, tables_among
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
        source: The file, folder or archive, as messages name it.
        interactions: The interaction files, keyed by split or by category. A single unsplit file is
            under `train`.
        items: A file of item groups that was found next to them.
        by_category: Whether each interaction file is one item group, as with Amazon's ratings.
        min_count: This source's default for the `min_count` option.
    """

    name: str
    source: str
    interactions: dict[str, TableSource] = field(repr=False)
    items: File | None = None
    by_category: bool = False
    min_count: int = 1


def _at_most_one(files: list[File], what: str, label: str) -> File | None:
    """Return the only file, or None if there is none. Raise an `InputError` for several."""
    if len(files) > 1:
        names = " and ".join(file.label for file in files[:3])
        raise InputError(f"{names} could each be {what} of {label}. Name the files one by one.")
    return files[0] if files else None


def movielens_in(files: list[File], name: str, label: str) -> SourceFiles | None:
    """Find the ratings and movies files of any MovieLens edition, or return None."""
    named = {file.name.lower(): file for file in reversed(files)}
    for ratings, movies in _MOVIELENS.items():
        if ratings in named and movies in named:
            interactions: dict[str, TableSource] = {"train": named[ratings]}
            return SourceFiles(
                name, label, interactions, named[movies], min_count=MOVIELENS_MIN_COUNT
            )
    return None


def _split_of(file: File) -> str | None:
    """Return the split that a file's name indicates, or None."""
    patterns = (f"(.*[._ -])?({names})" for names in _SPLITS.values())
    found = (
        s for s, w in zip(_SPLITS, patterns, strict=True) if re.fullmatch(w, file.stem.lower())
    )
    return next(found, None)


def _recognise(files: list[File], name: str, label: str) -> SourceFiles | None:
    """Recognise a known set of files: MovieLens, given splits, Amazon, RecBole or one table."""
    if source_files := movielens_in(files, name, label):
        return source_files
    item_files = [file for file in files if file.suffix == ".item"]
    item_files = item_files or [file for file in tables_among(files) if _ITEMS.fullmatch(file.stem)]
    tables = [file for file in tables_among(files) if file not in item_files]
    items = _at_most_one(item_files, "the items", label)
    splits = {
        s: _at_most_one([f for f in tables if _split_of(f) == s], f"the {s} split", label)
        for s in _SPLITS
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


def _with_companions(path: Path) -> SourceFiles:
    """Return one file with its companions, such as the `movies.dat` next to `ratings.dat`."""
    file = file_at(path)
    companion = {"train.txt": "test.txt", **_MOVIELENS}.get(file.name.lower())
    if file.suffix == ".inter":
        companion = file.name.partition(".")[0] + ".item"
    if companion is None or not (other := path.with_name(companion)).is_file():
        return SourceFiles(file.stem, file.label, {"train": file})
    name = file.stem if file.suffix == ".inter" else path.resolve().parent.name
    files = [file, file_at(other)]
    files += [file_at(v) for v in path.parent.glob("val*.txt") if companion == "test.txt"]
    return _recognise(files, name, file.label) or SourceFiles(
        file.stem, file.label, {"train": file}
    )


def discover_files(path: Path) -> SourceFiles:
    """Find the data set files in a folder or a zip archive, or next to a single file."""
    files = files_in(path)
    if files is None:
        return _with_companions(path)
    name = path.resolve().name if path.is_dir() else Path(path.stem).stem
    if source_files := _recognise(files, name, str(path)):
        return source_files
    if not path.is_dir():
        return SourceFiles(name, str(path), {"train": only_table(files, str(path))})
    listing = ", ".join(file.name for file in files[:10]) or "no file"
    raise InputError(
        f"{path} holds {listing}. That is neither a prepared folder, MovieLens, RecBole's files, "
        "nor train and test files. Name the file of interactions itself."
    )
