"""Every use of Ray's private API.

Each is an optimisation or a convenience, and does nothing if a later Ray lacks what it needs.
"""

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
    original = getattr(owner, name)
    setattr(owner, name, value)
    try:
        yield
    finally:
        setattr(owner, name, original)


def _private(name: str) -> Any:
    return getattr(getattr(ray, "_private", None), name, None)


def keep_sigterm_handler() -> Any:
    """Keep `ray.init` from replacing our SIGTERM handler with one that drains for 30 seconds."""
    return _patched(_private("utils"), "set_sigterm_handler", lambda handler: None)


def loopback_only() -> Any:
    """Keep Ray on loopback, like RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER=0, which is read at import."""
    return _patched(_private("ray_constants"), "ENABLE_RAY_CLUSTER", False)


def command_line(shown: str) -> Any:
    """Replace the driver's command line, which Ray stores for its logs and its dashboard."""
    return _patched(_private("utils"), "get_entrypoint_name", lambda: shown)


def forget_token() -> None:
    """Clear Ray's cached auth token: each embedded Ray creates its own in its private HOME."""
    loader = getattr(getattr(ray, "_raylet", None), "AuthenticationTokenLoader", None)
    if loader is not None:
        loader.instance().reset_cache()


def resolve_address(address: str) -> str:
    """Return the `host:port` that `ray.init` would connect to, resolving `auto` and localhost."""
    resolve = getattr(_private("services"), "canonicalize_bootstrap_address", str)
    return str(resolve(address))


def autoscales() -> bool:
    """Return whether an autoscaler manages the cluster, in which case nodes have a type name."""
    try:
        from ray.autoscaler.v2.sdk import get_cluster_resource_state

        state = get_cluster_resource_state(_private("worker").global_worker.gcs_client)
        return any(node.ray_node_type_name for node in state.node_states)
    except Exception:
        return False


def detected_gpus() -> int:
    """Return the number of GPUs that Ray would advertise for this machine."""
    try:
        from ray._private.accelerators import get_accelerator_manager_for_resource

        manager: Any = get_accelerator_manager_for_resource("GPU")
        return int(manager.get_current_node_num_accelerators())
    except Exception:
        return 0


def unwrap(controller: Any) -> Any:
    """Return Tune's controller from the wrapper that Tune passes to a scheduler."""
    return getattr(controller, "_tune_controller", controller)


def keep_idle_workers(controller: Any, resources: Any, more: int) -> None:
    """Let Tune cache `more` idle actors, which it would stop whenever the search has to wait."""
    cache = getattr(controller, "_actor_cache", None)
    if hasattr(cache, "increase_max"):
        cache.increase_max(resources, by=more)  # type: ignore[union-attr]


def forget_ended_trials(controller: Any) -> None:
    """Drop finished trials, which Tune would keep and iterate over at every step."""
    trials = getattr(controller, "_trials", [])
    busy = getattr(controller, "_trial_to_actor", ())
    for trial in [t for t in trials[:-1] if t.is_finished() and t not in busy]:
        trials.remove(trial)
        for name in ("_stopped_trials", "_failed_trials", "_live_trials", "_trials_to_cache"):
            getattr(controller, name, set()).discard(trial)
        getattr(controller, "_trial_metadata", {}).pop(trial.trial_id, None)
