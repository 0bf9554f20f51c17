"""The data sets of a study: their names, and the spec of each.

An entry has its `data`, and may have other keys of a spec, or name a file of them as `spec`.
Its `prepare` adds to the shared one, and any other key replaces the shared one.
"""

import re
from pathlib import Path

from fairneg.errors import InputError, argument, suggest
from fairneg.settings.config_errors import SettingError
from search_spaces.draft import Draft, make_paths_absolute, read_draft
from search_spaces.notation import KeyPath
from search_spaces.yaml_text import Document

# A name is that of a folder, and part of MLflow's tags and filters.
_NAME = re.compile(r"\w([\w.\- ]{0,58}\w)?")
_OF_THE_STUDY = re.compile(r"(?i)report|artifacts|mlruns|.*\.(json|yaml|db|log|html|lock|md)")


def _named(sources: list[object]) -> Document:
    """Name each source of a list after its file."""
    named = {}
    for source in sources:
        name = re.sub(r"[^\w.\- ]", "_", Path(str(source)).stem).strip(".- ")
        if not isinstance(source, str) or name in named:
            raise SettingError(
                ("data",),
                f"{source!r:.80} gives no name of its own. Name each data set in the spec, as in "
                "data: {first: a.csv, second: b.csv}.",
            )
        named[name] = source
    return named


def _entries(data: Document) -> Document:
    if not data:
        raise SettingError(("data",), "name at least one data set, as in {films: ml1m-2}.")
    entries: Document = {}
    for key, source in data.items():
        path = ("data", name := str(key))
        if not _NAME.fullmatch(name):
            problem = "a name has up to 60 letters and digits, with any of ._- and spaces between."
            raise SettingError(path, problem)
        if _OF_THE_STUDY.fullmatch(name) or name.casefold() in map(str.casefold, entries):
            raise SettingError(path, "the study's folder has that name already. Choose another.")
        # A name alone is also the source, as in `ml1m-2:`.
        entries[name] = source if isinstance(source, dict) else {"data": source or name}
    return entries


def expand_data_sets(draft: Draft) -> None:
    """If the spec is a study's, give each of its data sets a valid name and a mapping, in place."""
    data = draft.values.get("data")
    try:
        if isinstance(data, list | dict):
            draft.values["data"] = _entries(_named(data) if isinstance(data, list) else data)
    except SettingError as error:
        raise draft.with_location(error.path, error) from None


def select_data_set(study: Draft, name: str) -> Draft:
    """Return the draft of one data set's sweep, whose errors name the study's lines and flags."""
    entries = study.values.get("data")
    if not isinstance(entries, dict):
        raise InputError(f"The spec has one data set. Leave out {argument('data_set')}.")
    if name not in entries:
        raise InputError(f"{argument('data_set')} cannot be {name!r}. {suggest(name, entries)}")
    entry, prefix = dict(entries[name]), ("data", name)

    def within(path: KeyPath) -> KeyPath:
        return path[2:] or ("data",) if path[:2] == prefix else path

    lines = study.lines | {within(path): n for path, n in study.lines.items() if path[:2] == prefix}
    draft = Draft(dict(study.values), study.folder, study.name, lines)
    if file := entry.pop("spec", None):
        draft = read_draft(Path(str(file)))
        make_paths_absolute(draft.values, draft.folder)
        draft.values = study.values | {"data": name} | draft.values
    else:
        entry.setdefault("data", name)
    shared, own = draft.values.get("prepare"), entry.get("prepare")
    if isinstance(shared, dict) and isinstance(own, dict):
        entry["prepare"] = shared | own
    draft.values |= entry
    draft.flags = [(within(path), flag) for path, flag in study.flags]
    if isinstance(draft.values["data"], list | dict):
        error = SettingError(prefix, "should be one data set, as a study cannot hold another.")
        raise study.with_location(prefix, error)
    return draft
