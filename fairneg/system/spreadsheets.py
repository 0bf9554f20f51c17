"""Keep users' text from running as a formula when a CSV file is opened in a spreadsheet."""

_ESCAPED_PREFIXES = ("=", "+", "-", "@", "\t", "\r", "\n", "'")


def as_text(value: str) -> str:
    """Prefix an apostrophe to a value that a spreadsheet would read as a formula.

    A value that starts with an apostrophe gets one too, so that distinct values stay distinct.
    """
    return "'" + value if value.lstrip(" ").startswith(_ESCAPED_PREFIXES) else value
