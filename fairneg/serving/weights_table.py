"""Write re-ranking weights as a table that another system can apply, and state the formula."""

import csv
import io
from collections.abc import Iterator

from fairneg.data import Dataset
from fairneg.reranking.weights import GroupWeights
from fairneg.system.spreadsheets import as_text

WEIGHTS_TABLE = "reranking.csv"

_FLOOR_FORMULA = """\
Add up the `offset` of the item's groups. Then rank by:

```
final = score + scale * offset * (1 + {noise!r} * tie)
scale = max(kth - mean, 0.05 * abs(best - mean)) * (1 - exp(-n - 0.1)) / (1 + n / 20)^0.15
tie = (c / 2**32) ** 4, where in unsigned 32-bit arithmetic
    a = u * 0x9E3779B1 + i * 0x85EBCA77
    b = (a ^ (a >> 15)) * 0x2C1B3C6D
    c = (b ^ (b >> 13)) * 0x297A2D39
```

`mean` is the user's mean score over all items that have one, and `n` their number of training \
items. Among the other items, `best` is the highest score and `kth` the one at rank {k}. Where the \
`max` is 0, take 1. `u` and `i` are the user's and the item's positions in `ids.json`, from 0. For \
a new user, `u` is the CRC-32 of their items' ascending positions, as 64-bit little-endian \
integers; any other fixed number is as fair."""
_FORMULA = """\
```
final = (score * multiplier if score > 0 else score) + offset
```"""
_OVERLAP = "Multiply the `multiplier` of all the item's groups, and add up their `offset`. "


def weights_table(weights: GroupWeights, data: Dataset) -> str:
    """Return CSV with a row per item group: for all users, and for any user group with its own."""
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(["user_group", "attribute", "group", "multiplier", "offset"])
    own = zip(data.user_group_names, weights.by_user_group, strict=False)
    for user_group, each in [("", weights), *own]:
        for attribute, span in data.membership.attributes.items():
            numbers = each.multipliers[span].tolist(), each.offsets[span].tolist()
            writer.writerows(
                [*map(as_text, (user_group, attribute, group)), multiplier, offset]
                for group, multiplier, offset in zip(data.group_names[span], *numbers, strict=True)
            )
    return text.getvalue()


def how_to_apply(weights: GroupWeights, data: Dataset, k: int) -> Iterator[str]:
    """Yield Markdown blocks with the formula that turns this model's table into its lists."""
    yield (
        f"`{WEIGHTS_TABLE}` has the weights, for use in another system. They fit only this model's "
        "scores. Remove one leading `'` from a name: it keeps spreadsheets from running it."
    )
    if weights.by_user_group:
        yield "Use the rows of the user's `user_group`. Those without one are for all other users."
    if weights.user_scales is not None:
        yield _FLOOR_FORMULA.format(noise=weights.noise, k=k)
    else:
        look_up = "Look up the `multiplier` and the `offset` of the item's `group`. "
        yield f"{_OVERLAP if data.combinations else look_up}Then rank by:\n\n{_FORMULA}"
    yield "Compute in 64-bit floats. Of two tied items, the one that is earlier in `ids.json` wins."
