"""Map scores to the log-odds of a hit, by a conditional logit over each user's candidates."""

from typing import NamedTuple

import numpy as np

from fairneg.metrics import discounts
from fairneg.reranking.candidates import Candidates
from fairneg.reranking.lists import Rows
from fairneg.reranking.weights import Doubles, Scale

_NEWTON_STEPS, _TOLERANCE = 20, 0.1
# The precision of a normal prior on each intercept, which keeps a group with few hits near 0.
_INTERCEPT_PRECISION = 10.0
# On the probability scale, scores below this share of a typical best score count as equally poor.
_SMALLEST_SHARE = 1e-3
# The least slope, in log-odds per standard deviation: an untrained model still has to be weighted.
_MIN_SLOPE = 0.05


class Calibration(NamedTuple):
    """A fitted map: log-odds = `slope` * (score, or its logarithm) + the group's intercept.

    Attributes:
        intercepts: (groups,) ranking with these gives the most hits, whatever the disparity.
        log_likelihood: Higher for the scale that suits the scores better.
    """

    scale: Scale
    slope: float
    intercepts: Doubles
    log_likelihood: float


def _features(scores: np.ndarray, listed: np.ndarray, scale: Scale) -> np.ndarray:
    """Return the scores on the scale of log-odds, relative to each user's best."""
    if scale == "probability":
        floor = max(_SMALLEST_SHARE * np.median(scores.max(1)), 1e-30)
        scores = np.log(np.maximum(scores, np.float32(floor)))
    return np.where(listed, scores - scores.max(1, keepdims=True), np.float32(0))


def calibrate(candidates: Candidates, rows: Rows, scale: Scale, k: int) -> Calibration:
    """Fit the map to the hits of the users in `rows`, by Newton's method.

    Each hit weighs as much as it can add to its user's NDCG@k.
    """
    starts, widths = candidates.columns[:-1], np.diff(candidates.columns)
    rows = rows[candidates.is_hit[rows].any(1)]
    if not len(rows):
        return Calibration(scale, 1.0, np.zeros(len(starts)), 0.0)
    listed = candidates.scores[rows] > -np.inf
    x = _features(candidates.scores[rows], listed, scale)
    spread = float(x[listed].std()) or 1.0
    x /= np.float32(spread)
    ideal = discounts(k).cumsum()[np.minimum(candidates.n_held_out[rows], k) - 1]
    hits = candidates.is_hit[rows] / ideal[:, None].astype(np.float32)
    hits *= np.count_nonzero(hits) / hits.sum()
    totals = hits.sum(1)
    observed = np.array([(hits * x).sum(), *np.add.reduceat(hits.sum(0), starts)], np.float64)
    precision = np.array([1.0, *[_INTERCEPT_PRECISION] * len(starts)])

    # The slope comes first, then the intercepts.
    theta = np.array([1.0, *[0.0] * len(starts)])
    for _ in range(_NEWTON_STEPS):
        odds = np.exp(np.float32(theta[0]) * x + np.repeat(theta[1:], widths).astype(np.float32))
        odds *= listed
        sums = odds.sum(1)
        p = odds / sums[:, None]
        px = p * x
        means = np.column_stack([px.sum(1), np.add.reduceat(p, starts, axis=1)]).astype(np.float64)
        hessian = np.diag(totals @ means)
        hessian[0, 0] = totals @ (px * x).sum(1)
        hessian[0, 1:] = hessian[1:, 0] = np.add.reduceat(totals @ px, starts)
        hessian += np.diag(precision) - means.T @ (totals[:, None] * means)
        likelihood = float(observed @ theta - totals @ np.log(sums))
        step = np.linalg.solve(hessian, observed - totals @ means - precision * theta)
        theta += step / max(np.abs(step).max(), 1)
        theta[0] = max(theta[0], _MIN_SLOPE)
        if np.abs(step).max() < _TOLERANCE:
            break
    return Calibration(scale, theta[0] / spread, theta[1:], likelihood)
