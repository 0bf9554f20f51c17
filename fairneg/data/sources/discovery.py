"""Work out which files belong together: interactions, given splits, and the items' groups."""

import re
from dataclasses import dataclass, field, replace
from pathlib import Path

from fairneg.data.readers.archives import File, are_parts, file_at, files_in
from fairneg.data.readers.detect import TableSource, only_table, tables_among
from fairneg.errors import InputError

MOVIELENS_MIN_COUNT = 6
_MOVIELENS = {"ratings.dat": "movies.dat", "ratings.csv": "movies.csv", "u.data": "u.item"}
_SPLITS = {
    "train": "train|training",
    "valid": "valid|validation|val|dev|vali|validate|vad|development|eval|evaluation|tune|tuning",
    "test": "test|testing",
}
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
        unread: The other tables in the same folder or archive.
    """

    name: str
    source: str
    interactions: dict[str, TableSource] = field(repr=False)
    items: File | None = None
    by_category: bool = False
    min_count: int = 1
    unread: tuple[File, ...] = ()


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


def _file_of_split(files: list[File], split: str, label: str) -> File | None:
    """Return a split's file: by the last word of its name, or else as in `valid_data.csv`."""
    words = _SPLITS[split]
    last = [file for file in files if re.fullmatch(f"(.*[._ -])?({words})", file.stem.lower())]
    if len(last) > 1 and split == "valid":  # `eval` and `tune` count only if no file says `valid`.
        last = [file for file in last if not re.search("eval|tun", file.stem.lower())] or last
    pattern = f"(.*[._ -])?({words})[._ -]?(data|set|df|split|ratings|interactions|[-\\dof]+)"
    matches = last or [file for file in files if re.fullmatch(pattern, file.stem.lower())]
    if not last and len(matches) > 1 and are_parts(matches) and "-of-" in matches[0].name:
        return File(f"{label}/{split}-*", split, bytes, tuple(matches))
    return _at_most_one(matches, f"the {split} split", label)


def _recognise(files: list[File], name: str, label: str) -> SourceFiles | None:
    """Recognise a known set of files: MovieLens, given splits, Amazon, RecBole or one table."""
    if source_files := movielens_in(files, name, label):
        return source_files
    item_files = [file for file in files if file.suffix == ".item"]
    item_files = item_files or [file for file in tables_among(files) if _ITEMS.fullmatch(file.stem)]
    tables = [file for file in tables_among(files) if file not in item_files]
    items = _at_most_one(item_files, "the items", label)
    splits = {split: _file_of_split(tables, split, label) for split in _SPLITS}
    if splits["train"] and splits["test"]:
        return SourceFiles(
            name, label, {split: file for split, file in splits.items() if file}, items
        )
    amazon = {file.stem[8:]: file for file in tables if file.name.startswith("ratings_")}
    if len(amazon) > 1:
        return SourceFiles(name, label, dict(amazon), by_category=True)
    tables = [file for file in tables if not file.parts] or tables
    tables = [file for file in tables if file.suffix == ".inter"] or tables
    return SourceFiles(name, label, {"train": tables[0]}, items) if len(tables) == 1 else None


def _with_companions(path: Path) -> SourceFiles:
    """Return one file with its companions, such as the `movies.dat` next to `ratings.dat`."""
    file = file_at(path)
    companion = {"train.txt": "test.txt", **_MOVIELENS}.get(file.name.lower())
    if file.suffix == ".inter":
        companion = file.name.partition(".")[0] + ".item"
    alone = SourceFiles(file.stem, file.label, {"train": file})
    if companion is None or not (other := path.with_name(companion)).is_file():
        return alone
    name = file.stem if file.suffix == ".inter" else path.resolve().parent.name
    files = [file, file_at(other)]
    if companion == "test.txt":
        beside = [file_at(each) for each in sorted(path.parent.glob("*.txt"))]
        files += filter(None, [_file_of_split(beside, "valid", str(path.parent))])
    return _recognise(files, name, file.label) or alone


def _with_unread(source_files: SourceFiles, files: list[File]) -> SourceFiles:
    read = [each for each in source_files.interactions.values() if isinstance(each, File)]
    read += [part for file in read for part in file.parts]
    unread = (
        file
        for file in tables_among(files, possible=True)
        if file not in (*read, source_files.items)
    )
    return replace(source_files, unread=tuple(unread))


def discover_files(path: Path) -> SourceFiles:
    """Find the data set files in a folder or a zip archive, or next to a single file."""
    files = files_in(path)
    if files is None:
        return _with_companions(path)
    name = path.resolve().name if path.is_dir() else Path(path.stem).stem
    if source_files := _recognise(files, name, str(path)):
        return _with_unread(source_files, files)
    if (whole := file_at(path)).parts:
        return SourceFiles(Path(name).stem, str(path), {"train": whole})
    if not path.is_dir():
        return SourceFiles(name, str(path), {"train": only_table(files, str(path))})
    listing = ", ".join(file.name for file in files[:10]) or "no file"
    raise InputError(
        f"{path} holds {listing}. That is neither a prepared folder, MovieLens, RecBole's files, "
        "train and test files, nor the numbered parts of one table. Name the file of interactions."
    )
