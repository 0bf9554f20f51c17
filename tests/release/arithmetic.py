"""Compare results with recorded ones, as strictly as this machine's arithmetic allows.

Results must be equal bit for bit if the libraries and the kind of CPU are those of the
recording. Elsewhere rounding differs. That moves a loss in its last digits, and now and then flips
a near tie in a draw or a ranking, after which that one run drifts. So there the typical value must
still agree closely, which a changed algorithm or random stream does not, and every value loosely.
"""

import hashlib
import platform
import statistics
from functools import cache
from importlib.metadata import version

import llvmlite.binding
import numba
import numpy as np
import pytest
import scipy.linalg
import threadpoolctl
import torch

from tests.release.stored import V1, read_json

# A metric counts hits, so it moves in steps.
TYPICAL_LOSS_ERROR, TYPICAL_METRIC_ERROR, LARGEST_ERROR = 1e-4, 0.01, 0.15


@cache
def probe():
    """What decides rounding here. It calls no code of ours, so no bug can loosen the tests."""
    square = np.random.default_rng(0).random((37, 37))
    single = torch.tensor(square, dtype=torch.float32)
    results = [
        np.exp(square),
        np.log(square),
        np.tanh(square),
        scipy.linalg.cholesky(square @ square.T + np.eye(37)),
        torch.empty(999).uniform_(-0.3, 0.3, generator=torch.Generator().manual_seed(0)).numpy(),
        (single @ single).numpy(),
        single.sigmoid().sum(1).numpy(),
    ]
    pools = threadpoolctl.threadpool_info()
    return {
        "digest": hashlib.sha256(b"".join(each.tobytes() for each in results)).hexdigest()[:16],
        "machine": platform.machine(),
        "torch_vectors": torch.backends.cpu.get_cpu_capability(),
        "blas_kernels": sorted({pool["architecture"] for pool in pools if "architecture" in pool}),
        "numba_target": numba.config.CPU_NAME or llvmlite.binding.get_host_cpu_name(),
        "versions": {name: version(name) for name in ("numba", "numpy", "scipy", "torch")},
    }


def rounds_as_recorded(release=V1):
    return probe() == read_json(release / "arithmetic.json")


def numbers_of(run):
    """The numbers of a run's record or of `Result.to_dict()`, but for durations."""
    numbers = {
        (row["epoch"], key): value
        for row in run["history"]
        for key, value in row.items()
        if key not in ("epoch", "seconds")
    }
    for split in ("valid", "test"):
        numbers |= {(split, key): value for key, value in (run[split] or {}).items()}
    return numbers


def assert_same_runs(pairs):
    """Check pairs of a run and its record. A run may hold further metrics."""
    assert pairs
    if rounds_as_recorded():
        for run, record in pairs:
            now, then = numbers_of(run), numbers_of(record)
            assert {key: now.get(key) for key in then} == then
            assert len(run["history"]) == len(record["history"])
            assert run["best_epoch"] == record["best_epoch"]
        return
    errors = {}
    for run, record in pairs:
        now, then = numbers_of(run), numbers_of(record)
        # A near tie can also decide the best epoch, or whether a run is pruned.
        epochs = range(1, min(len(run["history"]), len(record["history"])) + 1)
        splits = ("valid", "test") if run["best_epoch"] == record["best_epoch"] else ()
        for when, key in then:
            if when in epochs or (when in splits and run[when]):
                old, new = then[when, key], now[when, key]
                assert new == pytest.approx(old, rel=LARGEST_ERROR, abs=LARGEST_ERROR), (when, key)
                errors.setdefault(key, []).append(abs(new - old) / max(abs(old), 1))
    for key, each in errors.items():
        limit = TYPICAL_LOSS_ERROR if key == "loss" else TYPICAL_METRIC_ERROR
        assert statistics.median_low(each) <= limit, key
