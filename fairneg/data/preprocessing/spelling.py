"""Decide which spellings of an id are the same id. This needs only the standard library."""

import unicodedata
from collections.abc import Iterable

# NFKC as a whole would also make `x²` and `x2` one id.
_USUAL_WIDTH = {
    code: unicodedata.normalize("NFKC", chr(code)) for code in (0x3000, *range(0xFF01, 0xFFEF))
}


def plain_form(text: str) -> str:
    """Return text with composed accents, and its full- and half-width forms at the usual width.

    Two ids are the same if their plain forms are equal.
    """
    return text if text.isascii() else unicodedata.normalize("NFC", text.translate(_USUAL_WIDTH))


def index_by_spelling(ids: Iterable[str]) -> dict[str, int]:
    """Return each id's position, under the id itself and under its plain form.

    Look up an id as it is written, and then its `plain_form`. Stored ids keep their spelling, and
    those of an earlier release may differ in nothing else.
    """
    exact = {value: index for index, value in enumerate(ids)}
    return {plain_form(value): at for value, at in exact.items() if not value.isascii()} | exact
