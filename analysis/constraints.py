"""Constraints on metrics: a minimum where higher is better, and otherwise a maximum."""

from collections.abc import Mapping

from fairneg.metrics import higher_is_better


def constraint_values(
    metrics: Mapping[str, float], bounds: Mapping[str, float]
) -> dict[str, float]:
    """Return each constraint's violation: how far the metric is past its bound, or <= 0 if met."""
    return {k: (b - metrics[k]) * (1 if higher_is_better(k) else -1) for k, b in bounds.items()}


def total_violation(metrics: Mapping[str, float], bounds: Mapping[str, float]) -> float:
    """Return the sum of the violations, each relative to its bound. It is 0 if feasible."""
    return sum(
        max(v, 0) / max(bounds[k], 1e-9) for k, v in constraint_values(metrics, bounds).items()
    )


def in_words(bounds: Mapping[str, float]) -> str:
    """Describe the constraints, for example as `recall_disp_at_20 of at most 0.05`."""
    sides = {key: "least" if higher_is_better(key) else "most" for key in bounds}
    return " and ".join(f"{key} of at {sides[key]} {bound:.4g}" for key, bound in bounds.items())
