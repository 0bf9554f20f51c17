"""Compute the metrics that need the lists themselves, and check what users' own ones return."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from fairneg.errors import FairNegError
from fairneg.metrics import Lists, Metric
from fairneg.metrics.totals import Values


def is_mean(metric: Metric) -> bool:
    """Return True for a mean over users, whose sums over parts of the users add up."""
    return type(metric).value is Metric.value


def _checked(metric: Metric, hook: str, result: ArrayLike, shape: tuple[int, ...]) -> Values:
    values = np.asarray(result, np.float64)
    if values.shape != shape or not np.isfinite(values.sum()):
        found = "NaN or infinity" if values.shape == shape else f"the shape {values.shape}"
        wanted = f"{shape[0]} finite numbers, one per user" if shape else "one finite number"
        raise FairNegError(f"{type(metric).__name__}.{hook} returned {found}. Return {wanted}.")
    return values


def user_values(metric: Metric, lists: Lists) -> Values:
    """Return the (users,) values of a mean over users."""
    return _checked(metric, "per_user", metric.per_user(lists), lists.users.shape)


def whole_value(metric: Metric, lists: Lists) -> float:
    """Return the value of a metric that needs all lists at once."""
    return float(_checked(metric, "value", metric.value(lists), ()))


def in_user_order(parts: Sequence[Lists]) -> Lists:
    """Join the lists of different users."""
    fields = ("users", "items", "hits", "n_held_out")
    joined = Lists(*(np.concatenate([getattr(part, name) for part in parts]) for name in fields))
    return joined[joined.users.argsort()]
