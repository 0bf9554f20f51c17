"""A small Gaussian process on the unit cube, quick enough to fit before every proposal.

Its kernel is a sum: one Matern 5/2 over all inputs, and one for each input alone. The latter let a
few results show what a setting does whatever the others are.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import cho_factor, cho_solve, solve_triangular
from scipy.optimize import minimize

Array = NDArray[np.float64]

# Normal priors, as (mean, deviation), on the logarithms of each input's length scale and of the
# variances of the joint kernel, the noise and each input's own kernel, for values of variance 1.
_LENGTH, _SIGNAL, _NOISE, _ALONE = (-0.5, 0.8), (-2.0, 1.0), (-4.5, 1.2), (-1.5, 1.2)
_STEPS = 15


def _matern(squares: Array) -> tuple[Array, Array]:
    """The Matern 5/2 kernel of squared distances, and its slope in them, times -2."""
    r = np.sqrt(5 * np.maximum(squares, 0))
    decay = np.exp(-r)
    return (1 + r + r * r / 3) * decay, 5 / 3 * (1 + r) * decay


def _priors(inputs: int, alone: int) -> Array:
    return np.array([*[_LENGTH] * inputs, _SIGNAL, _NOISE, *[_ALONE] * alone]).T


def negative_log_posterior(
    logs: Array, gaps: Array, values: Array, doubt: Array
) -> tuple[float, Array]:
    """With its gradient.

    Args:
        logs: Of the length scales, the joint variance, the noise's, and the leading inputs' own.
        gaps: (n, n, inputs) squared differences.
    """
    inputs = gaps.shape[2]
    (signal, noise), alone = np.exp(logs[inputs : inputs + 2]), np.exp(logs[inputs + 2 :])
    scaled = gaps * np.exp(-2 * logs[:inputs])
    single = scaled[..., : len(alone)]
    (kernel, slope), (kernels, slopes) = _matern(scaled.sum(2)), _matern(single)
    covariance = signal * kernel + kernels @ alone + np.diag(noise + doubt + 1e-8)
    factor = cho_factor(covariance, lower=True)
    inverse = cho_solve(factor, np.eye(len(values)))
    alpha = inverse @ values
    pull = (inverse - np.outer(alpha, alpha)) / 2
    by_length = signal * np.tensordot(pull * slope, scaled, 2)
    by_length[: len(alone)] += alone * np.tensordot(pull, slopes * single, 2)
    by_variance = [signal * (pull * kernel).sum(), noise * np.trace(pull)]
    gradient = np.concatenate([by_length, by_variance, alone * np.tensordot(pull, kernels, 2)])
    means, deviations = _priors(inputs, len(alone))
    scores = (logs - means) / deviations
    fit = values @ alpha / 2 + np.log(np.diag(factor[0])).sum()
    return float(fit + scores @ scores / 2), gradient + scores / deviations


class GaussianProcess:
    """Fitted to (n, inputs) points.

    Args:
        doubt: Adds noise to some points, as a share of the values' variance.
        centre: What it predicts far from all points; by default the mean.
    """

    def __init__(
        self, points: Array, values: Array, doubt: Array, centre: float | None = None
    ) -> None:
        self.points, self.scale, inputs = points, values.std() or 1.0, points.shape[1]
        self.centre = values.mean() if centre is None else centre
        standard, gaps = (values - self.centre) / self.scale, (points[:, None] - points) ** 2
        start = _priors(inputs, inputs)[0]
        logs = minimize(
            negative_log_posterior,
            start,
            (gaps, standard, doubt),
            "L-BFGS-B",
            jac=True,
            bounds=[(-9, 4)] * len(start),
            options={"maxiter": _STEPS},
        ).x
        self.lengths, (self.signal, self.noise), self.alone = np.split(
            np.exp(logs), [inputs, inputs + 2]
        )
        covariance = self._covariance(points) + np.diag(self.noise + doubt + 1e-8)
        self.lower = np.linalg.cholesky(covariance)
        self.alpha = cho_solve((self.lower, True), standard)

    def _covariance(self, others: Array) -> Array:
        scaled = ((others[:, None] - self.points) / self.lengths) ** 2
        return np.asarray(self.signal * _matern(scaled.sum(2))[0] + _matern(scaled)[0] @ self.alone)

    def predict(self, others: Array) -> tuple[Array, Array]:
        """The mean and the standard deviation of what a run there would give."""
        cross = self._covariance(others)
        explained = (solve_triangular(self.lower, cross.T, lower=True) ** 2).sum(0)
        variance = np.maximum(self.signal + self.alone.sum() - explained, 0) + self.noise
        return self.centre + self.scale * (cross @ self.alpha), self.scale * np.sqrt(variance)
