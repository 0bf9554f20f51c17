import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from analysis.pareto import as_costs, costs_of, dominates, hypervolume, knee, on_front, ranks
from tests.support.sweeps import undominated


@given(st.integers(1, 5), st.integers(0, 40), st.integers(0, 999))
def test_the_front_equals_brute_force_also_with_ties(width, count, seed):
    costs = np.random.default_rng(seed).integers(-2, 2, (count, width)).astype(float)
    assert on_front(costs).tolist() == undominated(costs)


def test_a_nan_point_is_not_on_the_front_and_dominates_nothing():
    assert on_front(np.array([[np.nan, 0], [1, 1], [2, 2]])).tolist() == [False, True, False]


def test_each_metric_has_its_direction():
    row = {"recall_disp_at_20": 0.1, "ndcg_at_20": 0.3}
    assert costs_of([row], ["ndcg_at_20", "recall_disp_at_20"]).tolist() == [[-0.3, 0.1]]


@given(st.integers(1, 4), st.integers(0, 30), st.integers(0, 999))
def test_ranks_equal_peeling_off_fronts(width, count, seed):
    rng = np.random.default_rng(seed)
    costs = rng.choice([-1, 0, 1, 2, np.nan], (count, width), p=[0.24] * 4 + [0.04])
    expected, left, rank = np.zeros(count, int), np.flatnonzero(~np.isnan(costs).any(1)), 0
    while len(left):
        front = np.array(undominated(costs[left]))
        expected[left[front]], left, rank = rank, left[~front], rank + 1
    expected[np.isnan(costs).any(1)] = rank
    assert ranks(costs).tolist() == expected.tolist()


def volume_by_cells(costs, reference):
    """Return the hypervolume of integer costs by counting the unit cells they dominate."""
    cells = itertools.product(*(range(-2, int(end)) for end in reference))
    return sum(any((point <= cell).all() for point in costs) for cell in cells)


@given(st.integers(1, 4), st.integers(0, 12), st.integers(0, 999))
def test_hypervolume_equals_counting_cells_in_both_directions(width, count, seed):
    rng = np.random.default_rng(seed)
    keys = rng.permutation(["ndcg_at_5", "gini_at_5", "f1_at_5", "rsp_at_5"])[:width].tolist()
    signs = [1 if key in ("gini_at_5", "rsp_at_5") else -1 for key in keys]
    costs = rng.choice([-2, -1, 0, 1, 2, 3, np.nan], (count, width))
    reference = rng.integers(1, 4, width)
    actual = hypervolume(as_costs(costs * signs, keys), as_costs(reference * signs, keys)[0])
    assert actual == pytest.approx(volume_by_cells(costs, reference))


@given(st.integers(1, 3), st.integers(1, 12), st.integers(0, 999))
def test_dominance_agrees_with_the_front_and_the_knee_is_on_it(width, count, seed):
    costs = np.random.default_rng(seed).integers(-2, 2, (count, width)).astype(float)
    assert (~dominates(costs, costs).any(0)).tolist() == undominated(costs)
    assert undominated(costs)[knee(costs)]


@pytest.mark.parametrize(
    ("points", "expected"),
    [
        ([(-0.40, 0.30), (-0.39, 0.05), (-0.30, 0.01), (-0.1, 0.4)], 1),
        ([(-0.40, 0.30), (-0.39, 0.01)], 1),  # Two ends: 3% of utility buys 97% of the disparity.
        ([(-0.40, 0.011), (-0.10, 0.010)], 0),
    ],
)
def test_the_knee(points, expected):
    assert knee(np.array(points)) == knee(np.array(points) * [100, 0.01]) == expected
