"""The results of all item groups as arrays, which stay small where metric keys would not."""

import base64
import zlib
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray


class GroupValues(NamedTuple):
    """Each item group's results at the first k, in the order of the data's `group_names`.

    Attributes:
        exposure: Its share of its attribute's exposure.
        recall: Its recall, or NaN if it has nothing held out.
        binds: 1 if it is re-ranked, and its floor or its attribute's bound is what holds it there.
    """

    exposure: NDArray[np.floating]
    recall: NDArray[np.floating]
    binds: NDArray

    def to_text(self) -> str:
        """Return base64 of the compressed values, as little-endian float32."""
        return base64.b64encode(zlib.compress(np.array(self, "<f4").tobytes())).decode()

    @classmethod
    def from_text(cls, text: str) -> "GroupValues":
        """Reverse `to_text`."""
        return cls(*np.frombuffer(zlib.decompress(base64.b64decode(text)), "<f4").reshape(3, -1))
