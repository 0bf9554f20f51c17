import numpy as np
import pytest

from sweeps.progress.countdown import Countdown, in_words


@pytest.mark.parametrize("seed", range(5))
def test_noisy_estimates_give_a_figure_that_falls_and_stays_near_the_truth(seed):
    rng, countdown, times = np.random.default_rng(seed), Countdown(), np.arange(60.0, 600)
    assert countdown.update(None, 0) is None
    shown = np.array([countdown.update((600 - t) * rng.uniform(0.8, 1.2), t) for t in times])
    assert (np.diff(shown) <= 0).all()
    assert shown == pytest.approx(600 - times, rel=0.2, abs=2)


def test_a_sweep_that_loses_most_workers_is_shown_to_take_longer():
    countdown = Countdown()
    shown = [countdown.update(600 - t if t < 300 else 4000 - t, t) for t in range(600)]
    assert shown[299] == pytest.approx(301) and shown[-1] > 3400 / 1.5


@pytest.mark.parametrize(
    ("seconds", "words"),
    [(0, "under a minute"), (61, "about 2 min"), (1990, "about 35 min"), (9000, "about 2.5 h")],
)
def test_durations_are_rounded(seconds, words):
    assert in_words(seconds) == words
