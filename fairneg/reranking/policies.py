"""What each value of `rerank_for` bounds, and whether a data set allows a bound."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np

from fairneg.errors import argument, listed
from fairneg.metrics import discounts
from fairneg.settings.group_limits import MAX_NAMED_GROUPS

if TYPE_CHECKING:
    from fairneg.data import Dataset

Parity = Literal["recall", "exposure", "intersection", "exposure_floor"]
FLOOR = "exposure_floor"


class Policy(NamedTuple):
    """The `metric` that a bound is on, a `term` for it, and the metrics that inherit the noise of
    the split that its weights are `fitted` to."""

    metric: str
    term: str
    fitted: tuple[str, ...]


POLICIES = {
    "recall": Policy("recall_disp", "recall disparity", ("recall_disp", "recall_min", "recall")),
    "exposure": Policy(
        "exposure_disp", "exposure disparity", ("exposure_disp", "exposure_min", "exposure")
    ),
    "intersection": Policy(
        "intersection_disp",
        "intersection disparity",
        ("intersection_disp", "cell_recall", "recall_disp", "recall_min", "recall"),
    ),
    FLOOR: Policy("exposure_min", "lowest exposure", ()),
}


def policy_of(settings: Mapping[str, Any]) -> Policy:
    """Return the policy of a config's settings."""
    return POLICIES[settings.get("rerank_for", "recall")]


def bound_in_words(parity: str, bound: float) -> str:
    """Return what a model is re-ranked for, such as `a recall disparity of at most 0.05`."""
    if parity == FLOOR:
        return f"an exposure floor of {bound:g}"
    term = POLICIES[parity].term
    return f"{'an' if term[0] in 'aeiou' else 'a'} {term} of at most {bound:g}"


def _lack_of_room(data: "Dataset", span: slice, floor: float, k: int) -> str | None:
    """Return why the lists cannot hold the floors of one attribute's groups, if they cannot."""
    gains, sizes = discounts(k) / discounts(k).sum(), data.membership.sizes[span]
    needs, names = floor * data.target_shares[span], np.array(data.group_names[span], object)
    if needs.sum() > 1 + 1e-9:
        return f"together they take {needs.sum():.0%} of the exposure"
    # Groups with n items in all can at most fill each list's first n places.
    order = np.argsort(-needs / sizes, kind="stable")
    sets = [order[:n] for n in range(1, min(k, len(order)) + 1)]
    if data.membership.overlaps:  # Only single groups are sure to have no items in common.
        sets = [order[n : n + 1] for n in range(len(sets))]
    for groups in sets:
        need, size = needs[groups].sum(), sizes[groups].sum()
        if need > (most := gains[:size].sum()) + 1e-9:
            return (
                f"{listed(names[groups])} must get {need:.1%} of the exposure, and {size:,} items "
                f"get {most:.1%} even at the top of every list"
            )
    slot = gains[-1] / data.n_users
    if not data.membership.overlaps and np.maximum(needs[needs > 0], slot).sum() > 1 + 1e-9:
        return f"{data.n_users:,} lists of {k} have too few places for {len(needs):,} groups"
    return None


def _contradiction(data: "Dataset", floor: float) -> str | None:
    """Return why no mix of the items meets all floors, which only given targets can cause."""
    if data.targets is None or not data.membership.overlaps:
        return None
    from scipy.optimize import linprog
    from scipy.sparse import coo_array, diags_array, hstack

    # The variables are the exposure of each combination, and then the total of each attribute.
    membership, spans = data.membership, list(data.membership.attributes.values())
    rows, groups = membership.pairs(membership.starts[:-1])
    members = coo_array((np.ones(len(groups)), (groups, rows))).tocsr()
    of_attribute = np.eye(len(spans)).repeat([span.stop - span.start for span in spans], 0)
    shortfalls = hstack([-members, diags_array(floor * data.targets) @ coo_array(of_attribute)])
    totals = np.hstack([of_attribute.T @ members, -np.eye(len(spans))])
    whole = np.append(np.ones(members.shape[1]), np.zeros(len(spans)))
    equations = np.vstack([totals, whole]), np.append(np.zeros(len(spans)), 1)
    if linprog(0 * whole, shortfalls, np.zeros(data.n_groups), *equations).status != 2:
        return None
    return "the groups overlap, so that no mix of the items gives all of them their targets"


def bound_problem(data: "Dataset", parity: str, bounds: Iterable[float], k: int) -> str | None:
    """Return the cause and the fix if these bounds cannot apply to the data, or else None."""
    if not (bounds := list(bounds)):
        return None
    if parity == FLOOR:
        floor, spans = max(bounds), data.membership.attributes.values()
        causes = (_lack_of_room(data, span, floor, k) for span in spans)
        cause = next(filter(None, causes), None) or _contradiction(data, floor)
        lower = "the floor" if data.targets is None else "the floor or the targets"
        return cause and f"floors of {floor:g} cannot all be met: {cause}. Lower {lower}."
    if data.n_groups > MAX_NAMED_GROUPS:
        return (
            f"a disparity is bounded for up to {MAX_NAMED_GROUPS:,} groups, and {data.name} has "
            f"{data.n_groups:,}. Set rerank_for={FLOOR}, or pool with {argument('max_groups')}."
        )
    if parity == "intersection" and not data.user_group_names:
        return f"{data.name} has no user groups to weight by. Add {argument('users', 'FILE')}."
    return None
