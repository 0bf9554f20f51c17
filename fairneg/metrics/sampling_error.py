"""How a run's test metrics vary with the sample of users, and how that is stored."""

import base64
import json
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from fairneg.metrics.builtin import BUILTIN_METRICS
from fairneg.metrics.registry import clipped

RESAMPLES = 200
_Z_95 = 1.959963984540054


def _stored(key: str, values: NDArray[np.float64]) -> NDArray[np.floating]:
    """Round to float16, or to float32 for a user's metric, whose scale may be anything."""
    return values.astype("<f2" if key.partition("_at_")[0] in BUILTIN_METRICS else "<f4")


@dataclass(frozen=True, eq=False)
class SamplingError:
    """The result of a bootstrap over users.

    Attributes:
        deviations: For each overall metric, each resample's value minus the observed one. All runs
            on a data set share their resamples, so these can be averaged and subtracted.
        group_errors: For each value of a single group, only its standard error.
    """

    deviations: dict[str, NDArray[np.float64]]
    group_errors: dict[str, float]

    @classmethod
    def of(cls, deviations: Mapping[str, NDArray[np.float64]]) -> "SamplingError":
        """Keep the deviations of all metrics, at the precision that is stored."""
        return cls(
            {k: _stored(k, v).astype(np.float64) for k, v in deviations.items() if "/" not in k},
            {k: float(f"{v.std(ddof=1):.4g}") for k, v in deviations.items() if "/" in k},
        )

    def with_fitting_error(self, metrics: Collection[str], ratio: float) -> "SamplingError":
        """Add the error of parameters that were fitted to the same metrics on another split.

        Its variance is `ratio` times the test split's own. Each resample takes it from the next
        resample, so that it is independent of the test split's error, and shared by all models.

        Args:
            metrics: The names of the affected metrics, without their k.
            ratio: The size of the test split, divided by that of the other split.
        """

        def is_fitted(key: str) -> bool:
            return key.partition("_at_")[0] in metrics

        deviations = {
            key: values + ratio**0.5 * np.roll(values, -1) if is_fitted(key) else values
            for key, values in self.deviations.items()
        }
        group_errors = {
            key: float(f"{error * (1 + ratio) ** 0.5:.4g}") if is_fitted(key) else error
            for key, error in self.group_errors.items()
        }
        return SamplingError(self.of(deviations).deviations, group_errors)

    def plus(self, errors: Mapping[str, float]) -> "SamplingError":
        """Add independent errors of these standard deviations. All models share their draws."""
        draws = np.random.RandomState(1).standard_normal(RESAMPLES)
        draws = (draws - draws.mean()) / draws.std(ddof=1)
        deviations = {k: v + errors.get(k, 0) * draws for k, v in self.deviations.items()}
        group_errors = {
            key: float(f"{np.hypot(error, errors.get(key, 0)):.4g}")
            for key, error in self.group_errors.items()
        }
        return SamplingError(self.of(deviations).deviations, group_errors)

    @cached_property
    def standard_errors(self) -> dict[str, float]:
        """The standard error of every metric."""
        return self.group_errors | {k: float(v.std(ddof=1)) for k, v in self.deviations.items()}

    def intervals(self, metrics: Mapping[str, float]) -> dict[str, list[float]]:
        """Return the normal 95% interval around each of the run's metrics."""
        errors = self.standard_errors
        return {key: clipped(key, value, _Z_95 * errors[key]) for key, value in metrics.items()}

    def to_text(self) -> str:
        """Return JSON in which the deviations are base64 of little-endian floats."""
        packed = {
            key: base64.b64encode(_stored(key, values).tobytes()).decode()
            for key, values in self.deviations.items()
        }
        return json.dumps(packed | self.group_errors, separators=(",", ":"))

    @classmethod
    def from_text(cls, text: str) -> "SamplingError":
        """Reverse `to_text`."""
        stored = json.loads(text)
        packed = {k: base64.b64decode(v) for k, v in stored.items() if isinstance(v, str)}
        deviations = {
            key: np.frombuffer(raw, f"<f{len(raw) // RESAMPLES}").astype(np.float64)
            for key, raw in packed.items()
        }
        return cls(deviations, {k: v for k, v in stored.items() if k not in deviations})
