"""Gaussian process (GP) regression on the unit cube, fast enough to refit for every proposal.

The kernel is the sum of a joint Matern 5/2 kernel over all inputs and an additive part: a
one-dimensional Matern 5/2 kernel per input. The additive part lets the GP learn a hyperparameter's
main effect from few trials. Both parts share one length scale per input.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import cho_factor, cho_solve, solve_triangular
from scipy.optimize import minimize

Array = NDArray[np.float64]

# Normal priors on the logarithms of the kernel's parameters, as (mean, standard deviation).
# They assume standardised values.
_LENGTH_SCALE_PRIOR = (-0.5, 0.8)
_SIGNAL_PRIOR = (-2.0, 1.0)
_NOISE_PRIOR = (-4.5, 1.2)
_ADDITIVE_PRIOR = (-1.5, 1.2)
_MAX_ITERATIONS = 15


def _matern(squared_distances: Array) -> tuple[Array, Array]:
    """Return the Matern 5/2 kernel, and -2 times its derivative by the squared distance."""
    r = np.sqrt(5 * np.maximum(squared_distances, 0))
    decay = np.exp(-r)
    return (1 + r + r * r / 3) * decay, 5 / 3 * (1 + r) * decay


def _priors(n_inputs: int, n_additive: int) -> Array:
    """Return the prior means and standard deviations of the log parameters, as two rows."""
    return np.array(
        [
            *[_LENGTH_SCALE_PRIOR] * n_inputs,
            _SIGNAL_PRIOR,
            _NOISE_PRIOR,
            *[_ADDITIVE_PRIOR] * n_additive,
        ]
    ).T


def negative_log_posterior(
    log_params: Array, squared_diffs: Array, values: Array, extra_noise: Array
) -> tuple[float, Array]:
    """Return the GP's negative log posterior, up to a constant, and its gradient.

    Args:
        log_params: The logarithms of each input's length scale, the joint kernel's variance, the
            noise variance, and the additive kernels' variances, in that order. With fewer additive
            variances than inputs, only the leading inputs have an additive kernel.
        squared_diffs: (n, n, inputs) the squared differences between the training points.
        values: (n,) the standardised targets.
        extra_noise: (n,) each point's additional noise variance.
    """
    n_inputs = squared_diffs.shape[2]
    signal, noise = np.exp(log_params[n_inputs : n_inputs + 2])
    additive = np.exp(log_params[n_inputs + 2 :])
    scaled = squared_diffs * np.exp(-2 * log_params[:n_inputs])
    per_input = scaled[..., : len(additive)]
    joint_kernel, joint_slope = _matern(scaled.sum(2))
    input_kernels, input_slopes = _matern(per_input)
    covariance = (
        signal * joint_kernel + input_kernels @ additive + np.diag(noise + extra_noise + 1e-8)
    )
    factor = cho_factor(covariance, lower=True)
    inverse = cho_solve(factor, np.eye(len(values)))
    alpha = inverse @ values
    # The derivative of the negative log likelihood with respect to the covariance matrix.
    d_covariance = (inverse - np.outer(alpha, alpha)) / 2
    d_length_scales = signal * np.tensordot(d_covariance * joint_slope, scaled, 2)
    d_length_scales[: len(additive)] += additive * np.tensordot(
        d_covariance, input_slopes * per_input, 2
    )
    d_variances = [signal * (d_covariance * joint_kernel).sum(), noise * np.trace(d_covariance)]
    d_additive = additive * np.tensordot(d_covariance, input_kernels, 2)
    gradient = np.concatenate([d_length_scales, d_variances, d_additive])
    means, deviations = _priors(n_inputs, len(additive))
    z_scores = (log_params - means) / deviations
    neg_log_likelihood = values @ alpha / 2 + np.log(np.diag(factor[0])).sum()
    return float(neg_log_likelihood + z_scores @ z_scores / 2), gradient + z_scores / deviations


class GaussianProcess:
    """A GP whose kernel parameters are fitted by maximum a posteriori estimation.

    Args:
        points: (n, inputs) the training points.
        values: (n,) the targets.
        extra_noise: (n,) each point's additional noise variance, as a fraction of the variance of
            `values`.
        prior_mean: The prediction far from all training points; by default the mean of `values`.

    Attributes:
        length_scales: (inputs,) the fitted length scales.
        signal: The joint kernel's variance. Like the next two, it is for standardised values.
        noise: The observation noise variance.
        additive: (inputs,) the variance of each input's additive kernel.
        lower: The Cholesky factor of the training covariance.
    """

    def __init__(
        self, points: Array, values: Array, extra_noise: Array, prior_mean: float | None = None
    ) -> None:
        n_inputs = points.shape[1]
        self.points, self.scale = points, values.std() or 1.0
        self.prior_mean = values.mean() if prior_mean is None else prior_mean
        standardised = (values - self.prior_mean) / self.scale
        squared_diffs = (points[:, None] - points) ** 2
        start = _priors(n_inputs, n_inputs)[0]
        log_params = minimize(
            negative_log_posterior,
            start,
            args=(squared_diffs, standardised, extra_noise),
            method="L-BFGS-B",
            jac=True,
            bounds=[(-9, 4)] * len(start),
            options={"maxiter": _MAX_ITERATIONS},
        ).x
        self.length_scales, (self.signal, self.noise), self.additive = np.split(
            np.exp(log_params), [n_inputs, n_inputs + 2]
        )
        covariance = self._covariance(points) + np.diag(self.noise + extra_noise + 1e-8)
        self.lower = np.linalg.cholesky(covariance)
        self.alpha = cho_solve((self.lower, True), standardised)

    def _covariance(self, queries: Array, others: Array | None = None) -> Array:
        """Return the prior covariance of `queries` with `others`, or with the training points."""
        others = self.points if others is None else others
        scaled = ((queries[:, None] - others) / self.length_scales) ** 2
        return np.asarray(
            self.signal * _matern(scaled.sum(2))[0] + _matern(scaled)[0] @ self.additive
        )

    def sample(self, queries: Array, normals: Array) -> Array:
        """Turn (queries, draws) standard normals into joint draws from the prediction."""
        cross = self._covariance(queries)
        explained = solve_triangular(self.lower, cross.T, lower=True)
        covariance = self._covariance(queries, queries) - explained.T @ explained
        factor = np.linalg.cholesky(covariance + (self.noise + 1e-6) * np.eye(len(queries)))
        means = (cross @ self.alpha)[:, None]
        return np.asarray(self.prior_mean + self.scale * (means + factor @ normals))

    def predict(self, queries: Array) -> tuple[Array, Array]:
        """Return the predictive mean and standard deviation, observation noise included."""
        cross = self._covariance(queries)
        explained = (solve_triangular(self.lower, cross.T, lower=True) ** 2).sum(0)
        variance = np.maximum(self.signal + self.additive.sum() - explained, 0) + self.noise
        return self.prior_mean + self.scale * (cross @ self.alpha), self.scale * np.sqrt(variance)
