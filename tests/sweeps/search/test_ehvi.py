"""The Gaussian process and the EHVI sampler, against independent implementations."""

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
from sweeps.search.ehvi.sampler import (
    INITIAL_DESIGN_SIZE,
    EhviSampler,
    expected_hypervolume_improvement,
)

RNG = np.random.default_rng(0)
POINTS, EXTRA_NOISE = RNG.random((25, 3)), RNG.random(25) / 10
VALUES = np.sin(4 * POINTS[:, 0]) + POINTS[:, 1] ** 2 + RNG.normal(0, 0.05, 25)


@pytest.mark.parametrize("additive", [[], [-1, 0.2, -0.4]])
def test_the_gradient_equals_finite_differences(additive):
    log_params = np.array([0.3, -0.5, 1, 0.2, -2, *additive])
    rest = (POINTS[:, None] - POINTS) ** 2, VALUES, EXTRA_NOISE
    expected = approx_fprime(log_params, lambda at: negative_log_posterior(at, *rest)[0], 1e-6)
    assert negative_log_posterior(log_params, *rest)[1] == pytest.approx(expected, abs=1e-3)


def test_predictions_equal_scikit_learns():
    ours, queries = (
        GaussianProcess(POINTS, VALUES, EXTRA_NOISE),
        np.random.default_rng(1).random((9, 3)),
    )
    kernel = ours.signal * kernels.Matern(ours.length_scales, nu=2.5)
    for variance, only in zip(ours.additive, np.eye(3, dtype=bool), strict=True):
        kernel += variance * kernels.Matern(np.where(only, ours.length_scales, 1e9), nu=2.5)
    kernel += kernels.WhiteKernel(ours.noise)
    theirs = GaussianProcessRegressor(kernel, alpha=EXTRA_NOISE, optimizer=None, normalize_y=True)
    expected = theirs.fit(POINTS, VALUES).predict(queries, return_std=True)
    assert np.array(ours.predict(queries)) == pytest.approx(np.array(expected), abs=1e-5)
    assert ours.additive.argmin() == 2  # The input that does not matter.


def test_far_from_all_points_the_gp_predicts_its_prior_mean():
    far = np.full((1, 3), 99.0)
    assert GaussianProcess(POINTS, VALUES, EXTRA_NOISE, prior_mean=7).predict(far)[
        0
    ] == pytest.approx(7)


@given(st.floats(0, 1), st.integers(0, 99))
def test_the_initial_design_is_a_latin_hypercube_around_the_first_trial(start, seed):
    space = {"x": FloatDistribution(0, 1), "kind": CategoricalDistribution(list("abcdef"))}
    study = optuna.create_study(sampler=EhviSampler(seed))
    study.enqueue_trial({"x": start, "kind": "a"})
    initial = [study.ask(space).params for _ in range(INITIAL_DESIGN_SIZE)][1:]
    assert sorted(int((each["x"] - 0.4 * start) * 10) for each in initial) == list(range(6))
    assert sorted(each["kind"] for each in initial) == list("abcdef")


@pytest.mark.parametrize(("n_objectives", "factor"), [(1, 1), (2, np.pi / 4), (3, np.pi / 6)])
def test_ehvi_equals_the_exact_hypervolume_improvement(n_objectives, factor):
    rng, reference = np.random.default_rng(n_objectives), np.ones(n_objectives)
    front, points = rng.uniform(0.3, 1, (5, n_objectives)), rng.uniform(0, 0.7, (6, n_objectives))
    directions = np.abs(rng.normal(size=(40_000, n_objectives)))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    found = factor * expected_hypervolume_improvement(
        points[:, None].repeat(40_000, 1), front, reference, directions
    )
    expected = [
        hypervolume(np.vstack([front, p]), reference) - hypervolume(front, reference)
        for p in points
    ]
    assert found == pytest.approx(expected, abs=0.005)


def test_in_a_plain_optuna_study_ehvi_beats_random_and_repeats_nothing():
    def objective(trial):
        x, n = trial.suggest_float("x", 0, 1), trial.suggest_int("n", 1, 512, log=True)
        kind = trial.suggest_categorical("kind", ["a", "b", None])
        size = trial.suggest_categorical("size", [9, 1, 4])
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
