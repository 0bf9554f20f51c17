import numpy as np
import optuna
import pytest
from hypothesis import given
from hypothesis import strategies as st
from optuna.distributions import CategoricalDistribution, FloatDistribution
from scipy.optimize import approx_fprime
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

from analysis.pareto import hypervolume
from sweeps.search.ehvi.gaussian_process import GaussianProcess, negative_log_posterior
from sweeps.search.ehvi.sampler import OPENING, EhviSampler, expected_gains

RNG = np.random.default_rng(0)
POINTS, DOUBT = RNG.random((25, 3)), RNG.random(25) / 10
VALUES = np.sin(4 * POINTS[:, 0]) + POINTS[:, 1] ** 2 + RNG.normal(0, 0.05, 25)


@pytest.mark.parametrize("alone", [[], [-1, 0.2, -0.4]])
def test_the_gradient_equals_finite_differences(alone):
    logs = np.array([0.3, -0.5, 1, 0.2, -2, *alone])
    rest = (POINTS[:, None] - POINTS) ** 2, VALUES, DOUBT
    due = approx_fprime(logs, lambda at: negative_log_posterior(at, *rest)[0], 1e-6)
    assert negative_log_posterior(logs, *rest)[1] == pytest.approx(due, abs=1e-3)


def test_predictions_equal_scikit_learns():
    ours, asked = GaussianProcess(POINTS, VALUES, DOUBT), np.random.default_rng(1).random((9, 3))
    kernel = ours.signal * kernels.Matern(ours.lengths, nu=2.5)
    for variance, only in zip(ours.alone, np.eye(3, dtype=bool), strict=True):
        kernel += variance * kernels.Matern(np.where(only, ours.lengths, 1e9), nu=2.5)
    kernel += kernels.WhiteKernel(ours.noise)
    theirs = GaussianProcessRegressor(kernel, alpha=DOUBT, optimizer=None, normalize_y=True)
    due = theirs.fit(POINTS, VALUES).predict(asked, return_std=True)
    assert np.array(ours.predict(asked)) == pytest.approx(np.array(due), abs=1e-5)
    assert ours.alone.argmin() == 2  # The input that does not matter.


def test_far_from_all_points_it_predicts_its_centre():
    far = np.full((1, 3), 99.0)
    assert GaussianProcess(POINTS, VALUES, DOUBT, centre=7).predict(far)[0] == pytest.approx(7)


@given(st.floats(0, 1), st.integers(0, 99))
def test_the_opening_is_a_latin_hypercube_around_the_first_trial_with_every_name(start, seed):
    space = {"x": FloatDistribution(0, 1), "kind": CategoricalDistribution(list("abcdef"))}
    study = optuna.create_study(sampler=EhviSampler(seed))
    study.enqueue_trial({"x": start, "kind": "a"})
    opening = [study.ask(space).params for _ in range(OPENING)][1:]
    assert sorted(int((each["x"] - 0.4 * start) * 10) for each in opening) == list(range(6))
    assert sorted(each["kind"] for each in opening) == list("abcdef")


@pytest.mark.parametrize(("width", "factor"), [(1, 1), (2, np.pi / 4), (3, np.pi / 6)])
def test_gains_equal_those_in_exact_hypervolume(width, factor):
    rng, corner = np.random.default_rng(width), np.ones(width)
    front, points = rng.uniform(0.3, 1, (5, width)), rng.uniform(0, 0.7, (6, width))
    directions = np.abs(rng.normal(size=(40_000, width)))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    found = factor * expected_gains(points[:, None].repeat(40_000, 1), front, corner, directions)
    due = [hypervolume(np.vstack([front, p]), corner) - hypervolume(front, corner) for p in points]
    assert found == pytest.approx(due, abs=0.005)


def test_in_a_study_of_its_own_it_beats_random_and_repeats_nothing():
    def objective(trial):
        x, n = trial.suggest_float("x", 0, 1), trial.suggest_int("n", 1, 512, log=True)
        kind, size = (
            trial.suggest_categorical("kind", ["a", "b", None]),
            trial.suggest_categorical("size", [9, 1, 4]),
        )
        loss = abs(np.log2(n) - 5) / 5 + (kind != "b") / 2 + size / 20
        return 1 - x * x - loss, 1 - x + loss / 4

    def volume(sampler):
        study = optuna.create_study(directions=["maximize", "minimize"], sampler=sampler)
        study.optimize(objective, 30)
        assert len({str(trial.params) for trial in study.trials}) == 30
        return hypervolume(
            np.array([trial.values for trial in study.trials]) * [-1, 1], np.array([0, 1.2])
        )

    assert volume(EhviSampler(0)) > max(volume(optuna.samplers.RandomSampler(n)) for n in range(5))
