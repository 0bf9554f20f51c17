"""The few places where a sweep reaches past Ray's public interface.

Each is an optimisation or a courtesy, and does nothing if a later Ray has moved what it needs.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import ray

# Where Ray unpacks a job's `--working-dir`.
JOB_FOLDERS = "working_dir_files"


@contextmanager
def _patched(owner: Any, name: str, value: Any) -> Iterator[None]:
    if not hasattr(owner, name):
        yield
        return
    before = getattr(owner, name)
    setattr(owner, name, value)
    try:
        yield
    finally:
        setattr(owner, name, before)


def _private(name: str) -> Any:
    return getattr(getattr(ray, "_private", None), name, None)


def own_sigterm() -> Any:
    """Keep `ray.init` from replacing our SIGTERM handler with one that drains for 30 seconds."""
    return _patched(_private("utils"), "set_sigterm_handler", lambda handler: None)


def loopback_only() -> Any:
    """Have the effect of RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER=0, which Ray reads only at import."""
    return _patched(_private("ray_constants"), "ENABLE_RAY_CLUSTER", False)


def command_line(shown: str) -> Any:
    """Replace the driver's command line, which Ray stores for its logs and its dashboard."""
    return _patched(_private("utils"), "get_entrypoint_name", lambda: shown)


def forget_token() -> None:
    """Drop the cached access token: each embedded Ray makes its own, in its private HOME."""
    loader = getattr(getattr(ray, "_raylet", None), "AuthenticationTokenLoader", None)
    if loader is not None:
        loader.instance().reset_cache()


def resolve_address(address: str) -> str:
    """The `host:port` that `ray.init` would call: it looks up `auto`, and rewrites localhost."""
    resolve = getattr(_private("services"), "canonicalize_bootstrap_address", str)
    return str(resolve(address))


def local_cpus() -> float:
    """The CPUs that an embedded Ray would offer, which follow a container's limit."""
    return getattr(_private("utils"), "get_num_cpus", os.cpu_count)() or 1


def autoscales() -> bool:
    """Whether a launcher that can add nodes manages the cluster: it gives each node a type."""
    try:
        from ray.autoscaler.v2.sdk import get_cluster_resource_state

        state = get_cluster_resource_state(_private("worker").global_worker.gcs_client)
        return any(node.ray_node_type_name for node in state.node_states)
    except Exception:
        return False


def unwrap(controller: Any) -> Any:
    """Tune's controller itself, from the wrapper that a scheduler is given."""
    return getattr(controller, "_tune_controller", controller)


def keep_idle_workers(controller: Any, resources: Any, more: int) -> None:
    """Let Tune keep `more` idle actors, which it would end whenever the search has to wait."""
    cache = getattr(controller, "_actor_cache", None)
    if hasattr(cache, "increase_max"):
        cache.increase_max(resources, by=more)  # type: ignore[union-attr]


def forget_ended_trials(controller: Any) -> None:
    """Drop ended trials, which Tune would keep and walk through at every step."""
    trials = getattr(controller, "_trials", [])
    busy = getattr(controller, "_trial_to_actor", ())
    for trial in [t for t in trials[:-1] if t.is_finished() and t not in busy]:
        trials.remove(trial)
        for name in ("_stopped_trials", "_failed_trials", "_live_trials", "_trials_to_cache"):
            getattr(controller, name, set()).discard(trial)
        getattr(controller, "_trial_metadata", {}).pop(trial.trial_id, None)
