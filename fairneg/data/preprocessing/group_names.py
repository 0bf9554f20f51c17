"""Decide which names are one group, which mean no group, and which look like a slip."""

import logging
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator

from fairneg.data.options import NOTHING
from fairneg.data.preprocessing.spelling import plain_form
from fairneg.data.table import is_missing_marker
from fairneg.errors import argument, listed

log = logging.getLogger(__name__)

NEVER_A_NAME = ("", "(no genres listed)", "\\N")
_IGNORED = re.compile("[ \u00ad\u200b\u200e\u200f\u2060\ufeff]")
_WHOLE_NUMBER = re.compile(r"(-?\d+)\.0*")
# Beside these, `NA` is North America or Namibia.
_REGION = re.compile("EU|EMEA|APAC|LATAM")
_COUNTRY = re.compile("[A-Z]{2}")
_PLACEHOLDERS = ("none", "na", "nil", "unknown", "missing", "undefined", "?", "-", "--", ".")
# Not the marks that tell `A-` from `A`, `C#` from `C`, or `1.5` from `15`.
_PUNCTUATION = re.compile(r"(?<!\d)[-\u2010-\u2015](?=.)|[.,;:!?'\"_/\u3001\u3002\u30fb](?!\d)")
_SYNONYMS = {"f": "female", "m": "male"}
_MIN_LETTERS, _RARITY_OF_A_SLIP = 5, 4


def normalize_name(name: str) -> str:
    """Return a name in one Unicode form, with single spaces."""
    return " ".join(unicodedata.normalize("NFC", name).split())


def comparison_key(name: str) -> str:
    """Return what the spellings of a name share: no case, width, spaces or decimals of zero."""
    key = _IGNORED.sub("", plain_form(normalize_name(name)).casefold()).replace("\u2019", "'")
    return whole[1] if (whole := _WHOLE_NUMBER.fullmatch(key)) else key


def missing_names(
    names: Collection[str], given: Collection[str] | None, chosen: Collection[str] = ()
) -> set[str]:
    """Return the names that mean no group: those `given`, or else what programs write for none."""
    if given is not None:
        return set() if tuple(given) == (NOTHING,) else set(names) & set(given)
    kept = set(map(comparison_key, chosen))
    markers = {n for n in names if is_missing_marker(n) and comparison_key(n) not in kept}
    others = set(names) - markers - set(NEVER_A_NAME)
    are_countries = len(others) > 1 and all(map(_COUNTRY.fullmatch, others))
    is_place = are_countries or any(map(_REGION.fullmatch, others))
    return markers - {"NA"} if is_place else markers


def report_missing(missing: set[str], names: set[str], source: str) -> None:
    """Say which texts were taken for no group, and which of the other `names` may mean that too."""
    if missing:
        log.warning(
            "%s: read %s as no group. To keep such a name, list only the others with "
            f"{argument('missing_values')}, or give {argument('missing_values', 'none')}.",
            *(source, listed(sorted(missing))),
        )
    if doubtful := {name for name in names if name.casefold() in _PLACEHOLDERS}:
        # A lone `none` would mean that nothing is missing.
        texts = sorted(missing | doubtful) + ["NULL"] * (missing | doubtful == {NOTHING})
        log.warning(
            "%s: read %s as a group's name. If it means no group, give %s.",
            *(source, listed(sorted(doubtful)), argument("missing_values", texts)),
        )


def canonical_spellings(names: Iterable[str]) -> dict[str, str]:
    """Map each name to its most common plain spelling, and warn of names that are nearly alike."""
    counts = Counter(names)

    def preference(name: str) -> tuple[bool, int, bool, str]:
        is_odd = plain_form(name) != name or bool(_WHOLE_NUMBER.fullmatch(name))
        return is_odd, -counts[name], name.isupper(), name

    alike = defaultdict(list)
    for name in sorted(counts, key=preference):
        alike[comparison_key(name)].append(name)
    for best, *others in alike.values():
        if others:
            log.warning("Merged the group %s into %r.", listed(others), best)
    sizes = {same[0]: sum(counts[name] for name in same) for same in alike.values()}
    if pairs := [f"{name!r} looks like {other!r}" for name, other in _near_misses(sizes)]:
        log.warning(
            "The group %s. They stay separate groups. If they are one, write them alike.",
            listed(pairs, 3, quoted=False),
        )
    return {name: same[0] for same in alike.values() for name in same}


def _outline(name: str) -> str:
    """Return a name's key without punctuation, Latin accents or an English plural."""
    letters = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFD", comparison_key(name)))
    letters = _PUNCTUATION.sub("", letters.replace("&", "and")) or letters
    return _SYNONYMS.get(letters) or re.sub("(?<=[a-z]{3})s$", "", re.sub("ies$", "y", letters))


def _slips(word: str) -> Iterator[str]:
    """Yield the word with one letter left out, doubled, or swapped with the next."""
    for at in range(len(word)):
        yield word[:at] + word[at + 1 :]
        yield word[: at + 1] + word[at:]
        yield word[:at] + word[at + 1 : at + 2] + word[at] + word[at + 2 :]


def _near_misses(sizes: dict[str, int]) -> Iterator[tuple[str, str]]:
    """Yield each name that looks like a slip for a more common one, with that one."""
    by_outline: dict[str, str] = {}
    for name in sorted(sizes, key=lambda name: (-sizes[name], len(name), name)):
        if (first := by_outline.setdefault(_outline(name), name)) != name:
            yield name, first
    for outline, name in by_outline.items():
        is_word = len(outline) >= _MIN_LETTERS and outline.isascii() and outline.isalpha()
        if is_word and sizes[name] >= _RARITY_OF_A_SLIP:
            for other in dict.fromkeys(filter(None, map(by_outline.get, _slips(outline)))):
                if _RARITY_OF_A_SLIP * sizes[other] <= sizes[name]:
                    yield other, name
