"""Remove the credentials in a URI from anything that is shown or stored."""

import re
from urllib.parse import quote, unquote, unquote_plus

_SECRET_KEY = re.compile("pass|pwd|secret|token|key|sig|credential|auth", re.IGNORECASE)
# An `@` after this belongs to the query. Anywhere else it ends a login, however malformed.
_UP_TO_QUERY = re.compile(r"([^?]*@)?(\[[\w:.%]*\]|[\w.\-]*)(:\d+)?(/[^?@]*)?(?=\?[\w.\-]+=)")


def _split(uri: str) -> tuple[str, str, list[str]]:
    """Split a URI into its login, its redacted form and its secret query values."""
    scheme, separator, rest = uri.partition("://")
    if not separator or scheme.endswith("sqlite"):
        return "", uri, []
    # Not `urlsplit`, which raises on the malformed addresses that an error message has to show.
    before_query = _UP_TO_QUERY.match(rest)
    at = -1 if rest.startswith("/") else (before_query[0] if before_query else rest).rfind("@")
    address, _, query = rest[at + 1 :].partition("?")
    kept, secrets = [], []
    for pair in filter(None, query.split("&")):
        # A value may hold further settings, as `odbc_connect` does, or the end of a login.
        names = unquote_plus(pair).rpartition("=")[0]
        if not names or "@" in pair or _SECRET_KEY.search(names):
            secrets.append(pair.partition("=")[2] or pair)
        else:
            kept.append(pair)
    redacted = f"{scheme}://{address}"
    if kept:
        redacted += f"?{'&'.join(kept)}"
    return rest[: max(at, 0)], redacted, secrets


def redact(uri: str) -> str:
    """Return `uri` without its user, password and secret query values.

    `uri` may have a prefix such as `--storage=`.
    """
    return _split(uri)[1]


def scrub(text: str, *uris: str | None) -> str:
    """Return `text`, such as a library's error message, without the credentials in `uris`."""
    for uri in filter(None, uris):
        login, redacted, secrets = _split(uri)
        text = text.replace(uri, redacted)
        password = login.partition(":")[2] or login
        # A library that splits a malformed login elsewhere takes a piece of it for the host.
        pieces = [piece for piece in re.split("[@/?#:]", password) if len(piece) > 3]
        for secret in filter(None, [password, *secrets, *pieces]):
            for form in (secret, unquote(secret), unquote_plus(secret), quote(secret)):
                text = text.replace(form, "***")
    return text


def with_credentials(uri: str, other: str | None) -> str:
    """Return `other` if it is `uri` with credentials added, and otherwise `uri`."""
    return other if other and redact(other) == uri else uri
