"""Encode metric keys into the characters that MLflow allows, and back."""

import hashlib
import re
from functools import lru_cache

_MAX_KEY = 240


@lru_cache(maxsize=2**16)
def encode_key(key: str) -> str:
    """Return a key that MLflow accepts: `p/Children's` becomes `p/Children_x27_s`."""
    metric, slash, group = key.partition("/")
    group = re.sub(r"_(?=x[0-9a-f]+)|[^\w\- ]|^ | $", lambda m: f"_x{ord(m[0]):x}_", group)
    encoded = re.sub(r"[^\w\- ]", "_", metric) + slash + group
    if len(encoded) <= _MAX_KEY:
        return encoded
    return f"{encoded[: _MAX_KEY - 13]}-{hashlib.sha256(key.encode()).hexdigest()[:12]}"


def decode_key(key: str) -> str:
    """Reverse `encode_key`. A key that had to be shortened cannot be restored."""
    metric, slash, group = key.partition("/")
    return metric + slash + re.sub(r"_x([0-9a-f]+)_", lambda m: chr(int(m[1], 16)), group)
