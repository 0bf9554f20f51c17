import pytest
from hypothesis import given
from hypothesis import strategies as st

from sweeps.search.strategies import low_feedback_warning, search_window

BUDGETS = st.lists(st.integers(1, 500), min_size=1, max_size=12)


@given(BUDGETS)
def test_one_worker_and_two_run_the_same_search(budgets):
    assert search_window(1, budgets) == search_window(2, budgets)


@given(st.integers(1, 300), BUDGETS)
def test_the_windows_together_can_fill_every_slot(slots, budgets):
    window = search_window(slots, budgets)
    assert sum(min(window, budget) for budget in budgets) >= min(slots, max(budgets))


def test_methods_share_the_window_but_fixed_configs_hardly_do():
    assert search_window(32, [40]) == 48
    assert search_window(32, [40] * 9) == 16
    assert search_window(32, [40, 1, 1]) == 47


@pytest.mark.parametrize(
    ("window", "trials", "words"),
    [(48, 40, "40 of a method's 40"), (21, 40, "21 of"), (20, 40, None), (24, 6, None)],
)
def test_a_long_search_with_little_feedback_gets_a_warning(window, trials, words):
    warning = low_feedback_warning(window, trials)
    assert words in warning if words else warning is None
