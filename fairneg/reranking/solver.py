"""Find the group weights with the highest NDCG whose disparity is within a bound.

A group's rate is its recall, or its exposure per item. Ranking with the calibrated intercepts gives
the most hits. A further log-weight w makes the group's last hit cost exp(w) - 1 hits elsewhere, so
each step solves a small quadratic model of that cost under the bound (sequential quadratic
programming), and moves the weights toward the rates that it asks for. Each attribute has such a
model of its own, and all take their steps together.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import brentq

from fairneg.metrics import MIN_HITS, TopLists, disparity
from fairneg.reranking.calibration import calibrate
from fairneg.reranking.candidates import Candidates
from fairneg.reranking.lists import Rows
from fairneg.reranking.policies import Parity
from fairneg.reranking.weights import Doubles, GroupWeights, Scale

# The largest log-weight. That of a small group is shrunk in proportion to its size.
_MAX_LOG_WEIGHT = 12.0
_SMALL_LOG_WEIGHT = 1.0
_MAX_LOG_MULTIPLIER = 30.0
_MAX_STEP = 1.5
_MAX_STEPS, _MAX_STALLED_STEPS, _BISECTIONS = 30, 4, 8
# Lists change in jumps, so rates are matched to this share, or to one hit if that is more.
_RESOLUTION = 0.002


@dataclass(frozen=True, eq=False)
class Solution:
    """Group weights, and what they give on the users that they were fitted to.

    Attributes:
        reached: Whether `disparity` is within the bound, up to `slack` for the jumps of the lists.
        rates: (groups,) each group's rate.
        binds: (groups,) whether the bound is what holds the disparity of the group's attribute.
    """

    weights: GroupWeights
    ndcg: float
    disparity: float
    reached: bool
    slack: float
    rates: Doubles
    binds: NDArray[np.bool_]


@dataclass(frozen=True, eq=False)
class _Probe:
    """What some log-weights give: each group's hits or exposure, and its rate over the mean."""

    log_weights: Doubles
    counts: Doubles
    rates: Doubles
    step_size: float
    ndcg: float
    disparity: float


def _target_rates(
    free_optimum: Doubles, curvature: Doubles, is_free: np.ndarray, bound: float
) -> Doubles:
    """Return the rates nearest to `free_optimum` with a mean of 1 and a disparity within `bound`.

    Distance is weighted by `curvature`. Only the rates with `is_free` change.
    """

    def rates(log_multiplier: float) -> Doubles:
        multiplier = np.exp(log_multiplier)
        pull = is_free * multiplier / (curvature + multiplier)
        centre = (len(pull) - (1 - pull) @ free_optimum) / pull.sum()
        return free_optimum + pull * (centre - free_optimum)

    def excess(log_multiplier: float) -> float:
        deviations = rates(log_multiplier) - 1
        return float(np.sqrt(deviations @ deviations / len(deviations)) - bound)

    low, high = -12.0, 20.0
    if excess(low) <= 0:
        return rates(low)
    return rates(high if excess(high) >= 0 else brentq(excess, low, high, xtol=1e-3))


class WeightSolver:
    """Fits group weights to the users in `rows`, and reads no other user's hits.

    Attributes:
        too_small: (groups,) which groups have too few held-out interactions to be balanced.
        has_size: (groups,) which groups have any.
        parts: For each attribute, the indices of the groups that its disparity is over.
    """

    def __init__(
        self, candidates: Candidates, rows: Rows, scales: Sequence[Scale], parity: Parity, k: int
    ) -> None:
        self.candidates, self.rows, self.parity, self.k = candidates, rows, parity, k
        fits = (calibrate(candidates, rows, scale, k) for scale in scales)
        self.calibration = max(fits, key=lambda fit: fit.log_likelihood)
        data, membership = candidates.data, candidates.data.membership
        if membership.overlaps:  # The intercepts are those of runs of columns, and not of groups.
            self.calibration = self.calibration._replace(intercepts=np.zeros(data.n_groups))
        sizes = candidates.relevant(rows) if parity == "recall" else membership.sizes
        self.sizes, self.has_size = np.maximum(sizes, 1), sizes > 0
        is_measured = (data.group_counts(data.valid) > 0) | (parity != "recall")
        self.parts = [
            np.flatnonzero(is_measured[s]) + s.start for s in membership.attributes.values()
        ]
        self.unweighted = self._probe(-self.calibration.intercepts)
        expected_hits = sizes * self.unweighted.counts.sum() / self.sizes.sum()
        self.too_small = (expected_hits < MIN_HITS) & (parity == "recall")
        shrunk = _SMALL_LOG_WEIGHT * expected_hits / MIN_HITS
        self.limits = np.where(self.too_small, shrunk, _MAX_LOG_WEIGHT)
        self.unconstrained = self._probe(np.zeros(len(sizes)))

    def _weights(self, log_weights: Doubles) -> GroupWeights:
        scale, slope, intercepts, _ = self.calibration
        shifts = (log_weights + intercepts) / slope
        if scale == "probability":
            shifts = shifts.clip(-_MAX_LOG_MULTIPLIER, _MAX_LOG_MULTIPLIER)
        return GroupWeights(scale, shifts)

    def _probe(self, log_weights: Doubles, step_size: float = 1.0) -> _Probe:
        sums = self.candidates.count(
            self.rows, self._weights(log_weights), [self.k], TopLists.empty()
        )
        per_item = sums.hits if self.parity == "recall" else sums.discounted_exposure
        counts = self.candidates.sum_by_group(per_item[0]).astype(np.float64)
        rates = (counts + 0.5) / self.sizes  # Half a hit keeps their logarithms finite.
        for part in self.parts:
            rates[part] /= rates[part].mean()
        return _Probe(
            log_weights=log_weights,
            counts=counts,
            rates=rates,
            ndcg=float(sums.ndcg[0] / max(len(self.rows), 1)),
            disparity=max(self._disparities(counts)),
            step_size=step_size,
        )

    def _disparities(self, counts: Doubles) -> list[float]:
        return [float(disparity((counts / self.sizes)[part])) for part in self.parts]

    def _shortfall(self, probe: _Probe, bound: float) -> Doubles:
        """Return the logarithm of each group's target rate over its current one."""
        shortfall = np.zeros(len(self.sizes))
        for part in self.parts:
            shortfall[part] = self._shortfall_of(part, probe, bound)
        return shortfall

    def _shortfall_of(self, part: Rows, probe: _Probe, bound: float) -> Doubles:
        log_weights, counts, sizes = probe.log_weights[part], probe.counts[part], self.sizes[part]
        rates, multipliers = probe.rates[part], np.exp(log_weights)
        multipliers /= np.average(multipliers, weights=counts + 0.5)
        curvature = sizes * multipliers * probe.step_size / rates
        free_optimum = rates - sizes * (multipliers - 1) / curvature
        curvature /= curvature.mean()
        at_limit, is_free = np.abs(log_weights) >= self.limits[part], np.ones(len(rates), bool)
        while is_free.any():
            target = _target_rates(
                np.where(is_free, free_optimum, rates), curvature, is_free, bound
            )
            shortfall = np.log(np.clip(target / rates, 0.25, 4))
            # Scaling all weights alike changes no list, so only the differences count.
            shortfall -= np.average(shortfall, weights=counts + 0.5)
            blocked = at_limit & is_free & (shortfall * log_weights >= 0)
            if not blocked.any():
                return shortfall * is_free
            is_free &= ~blocked
        return np.zeros(len(rates))

    def _step(self, before: _Probe, shortfall: Doubles) -> _Probe:
        """Move the weights, and estimate from the response how far the next step should go."""
        moved = before.log_weights + np.clip(before.step_size * shortfall, -_MAX_STEP, _MAX_STEP)
        for part in self.parts:
            moved[part] -= np.average(moved[part], weights=before.counts[part] + 0.5)
        after = self._probe(np.clip(moved, -self.limits, self.limits), before.step_size)
        changes = after.log_weights - before.log_weights, np.log(after.rates / before.rates)
        step, response = (change - change.mean() for change in changes)
        if step @ response <= 0:
            return after
        estimate = step @ response / (response @ response)  # Barzilai and Borwein's shorter step.
        return replace(
            after, step_size=min(max(estimate, after.step_size / 2), after.step_size * 2)
        )

    def _descend(self, probe: _Probe, bound: float) -> list[_Probe]:
        """Step from `probe` until the rates meet their targets, and return all that was tried."""
        probes, least_miss, stalled = [probe], np.inf, 0
        while len(probes) < _MAX_STEPS and stalled < _MAX_STALLED_STEPS:
            # Aim a little inside the bound, so that the last probe is within it.
            shortfall = self._shortfall(probe, max(bound - _RESOLUTION / 2, 0))
            miss = np.abs(shortfall / np.maximum(_RESOLUTION, 1 / (probe.counts + 1))).max()
            if miss == 0 or (miss <= 1 and probe.disparity <= max(bound, _RESOLUTION)):
                break
            # A group without hits may need several full steps before its rate responds.
            progresses = miss < least_miss or np.abs(shortfall).max() > 1
            least_miss, stalled = min(miss, least_miss), 0 if progresses else stalled + 1
            probes.append(probe := self._step(probe, shortfall))
        return probes

    def _bisect(self, probes: list[_Probe], bound: float) -> list[_Probe]:
        """Close in on the bound from both sides, where steps jump over it."""
        inside = max((p for p in probes if p.disparity <= bound), key=lambda p: p.ndcg)
        better = [p for p in probes if p.disparity > bound and p.ndcg > inside.ndcg]
        outside = min(better, key=lambda p: p.disparity, default=None)
        tried: list[_Probe] = []
        while outside and inside.disparity < bound - 2 * _RESOLUTION and len(tried) < _BISECTIONS:
            tried.append(middle := self._probe((inside.log_weights + outside.log_weights) / 2))
            inside, outside = (middle, outside) if middle.disparity <= bound else (inside, middle)
        return tried

    @cached_property
    def _fairest(self) -> _Probe:
        return min(self._descend(self.unconstrained, 0), key=lambda probe: probe.disparity)

    def solve(self, bound: float) -> Solution:
        """Return the best weights within `bound`, or those with the least disparity if none is.

        The result does not depend on which other bounds have been solved.
        """
        probes, loosest = [self.unweighted, self.unconstrained], self.unconstrained.disparity
        if bound < loosest:
            probes.append(fairest := self._fairest)
            if bound > fairest.disparity:
                share = (loosest - bound) / (loosest - fairest.disparity)
                start = self._probe(share * fairest.log_weights, fairest.step_size)
                probes += self._descend(start, bound)
                probes += self._bisect(probes, bound)
        best = min(probes, key=lambda probe: (max(probe.disparity - bound, 0), -probe.ndcg))
        return self._solution(best, bound)

    def without_weights(self, bound: float) -> Solution:
        """Return the model's own lists as a solution."""
        return self._solution(self.unweighted, bound)

    def _solution(self, probe: _Probe, bound: float) -> Solution:
        slack = float(_RESOLUTION + 1 / max(probe.counts.min(), MIN_HITS))
        binds = np.zeros(len(self.sizes), bool)
        if probe is not self.unweighted and probe is not self.unconstrained:
            for part, found in zip(self.parts, self._disparities(probe.counts), strict=True):
                binds[part] = found >= min(bound, probe.disparity) - 2 * slack
        return Solution(
            weights=self._weights(probe.log_weights),
            ndcg=probe.ndcg,
            disparity=probe.disparity,
            reached=bool(probe.disparity <= bound + slack),
            slack=slack,
            rates=probe.counts / self.sizes,
            binds=binds,
        )
