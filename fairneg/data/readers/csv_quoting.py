"""Split delimited text into records, under each of the ways in which writers quote a field."""

import csv
import io
import re
from collections.abc import Iterator
from enum import Enum, auto

from fairneg.data.readers.csv_sniffing import Layout
from fairneg.errors import InputError


class Quoting(Enum):
    """How a field holds a quote: doubled, after a backslash, as it is, or as no quoting at all."""

    STANDARD = auto()
    BACKSLASH = auto()
    UNESCAPED = auto()
    NONE = auto()


def quotings_for(body: bytes, layout: Layout) -> list[Quoting]:
    """Return the quotings that the text may have, the likeliest first."""
    if not layout.quote:
        return [Quoting.NONE]
    order = [Quoting.STANDARD]
    if b"\\" in body:
        order.insert(0 if b'\\"' in body else 1, Quoting.BACKSLASH)
    if b'"' in body:
        # Two stray quotes would enclose the lines between them. If every line is a whole row
        # without quoting, and one leaves a quote open, then the quotes are only text.
        lines, delimiter = body.rstrip(b"\n").split(b"\n"), layout.delimiter.encode()
        are_rows = all(line.count(delimiter) == len(layout.header) - 1 for line in lines if line)
        is_open = any(line.count(b'"') % 2 for line in lines)
        order.insert(0 if are_rows and is_open else len(order), Quoting.NONE)
        order.append(Quoting.UNESCAPED)
    return order


def _in_standard_form(body: bytes, layout: Layout, quoting: Quoting) -> bytes:
    delimiter = re.escape(layout.delimiter.encode())
    if quoting is Quoting.UNESCAPED:  # A quote ends a field only before a delimiter.
        field = rb'(?<![^%b\n])"([^\n]*?)"(?![^%b\n])' % (delimiter, delimiter)
        return re.sub(field, lambda found: b'"%b"' % found[1].replace(b'"', b'""'), body)
    if quoting is not Quoting.NONE and layout.delimiter != " " and b'" ' in body:
        # The strict parser, which finds unclosed quotes, allows no space after a closing one.
        text = rb'[^"\\]++|\\.' if quoting is Quoting.BACKSLASH else rb'[^"]++'
        body = re.sub(rb'(?<![^%b\n])( *"(?:%b|"")*+") *' % (delimiter, text), rb"\1", body)
    if quoting is Quoting.BACKSLASH:  # Before any other character, a backslash is only text.
        escapes = rb'(\\[\\"\n%b])|\\' % delimiter
        return re.sub(escapes, lambda found: found[1] or b"\\\\", body)
    return body


def split_records(
    body: bytes, source: str, layout: Layout, quoting: Quoting
) -> Iterator[tuple[int, list[str]]]:
    """Yield the fields of each record, with the line on which it starts."""
    # A review's text can exceed the csv module's field size limit.
    csv.field_size_limit(max(csv.field_size_limit(), 1 << 24))
    reader = csv.reader(
        io.TextIOWrapper(
            io.BytesIO(_in_standard_form(body, layout, quoting)), "utf-8", newline="\n"
        ),
        delimiter=layout.delimiter,
        quotechar=layout.quote or '"',
        quoting=csv.QUOTE_NONE if quoting is Quoting.NONE else csv.QUOTE_MINIMAL,
        escapechar="\\" if quoting is Quoting.BACKSLASH else None,
        skipinitialspace=True,
        strict=True,
    )
    line = layout.skip + 1
    try:
        for fields in reader:
            yield line, fields
            line = layout.skip + reader.line_num + 1
    except csv.Error:
        raise InputError(
            f"{source}, line {line}: a double quote opens a field and does not end it. "
            'Close the field, and write a quote inside it as "".'
        ) from None
