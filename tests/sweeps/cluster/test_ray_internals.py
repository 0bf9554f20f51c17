"""The installed Ray has each private name that `ray_internals` would otherwise silently skip."""

import inspect
from types import SimpleNamespace
from unittest.mock import create_autospec

import pytest
import ray
from ray._private import accelerators, ray_constants, services, utils, worker
from ray._private.runtime_env import working_dir
from ray.autoscaler.v2 import sdk
from ray.core.generated.autoscaler_pb2 import ClusterResourceState, NodeState
from ray.tune.execution.tune_controller import TrialRunnerWrapper, TuneController
from ray.tune.experiment import Trial
from ray.tune.utils.object_cache import _ObjectCache

from sweeps.cluster import ray_internals


def stub(monkeypatch, owner, name, result):
    """Replace one of Ray's functions, which has to exist, with one of the same signature."""
    monkeypatch.setattr(owner, name, create_autospec(getattr(owner, name), return_value=result))


@pytest.mark.parametrize(
    ("patch", "owner", "name", "reader"),
    [
        (ray_internals.keep_sigterm_handler, utils, "set_sigterm_handler", worker),
        (lambda: ray_internals.command_line("x"), utils, "get_entrypoint_name", worker),
        (ray_internals.loopback_only, ray_constants, "ENABLE_RAY_CLUSTER", services),
    ],
)
def test_a_patch_replaces_what_ray_reads(monkeypatch, patch, owner, name, reader):
    monkeypatch.setattr(owner, name, original := object())
    with patch():
        assert getattr(owner, name) is not original
    assert getattr(owner, name) is original
    assert f"{owner.__name__.rpartition('.')[2]}.{name}" in inspect.getsource(reader)


def test_the_token_cache_is_reset(monkeypatch):
    instance = create_autospec(ray._raylet.AuthenticationTokenLoader.instance())
    loader = SimpleNamespace(instance=lambda: instance)
    monkeypatch.setattr(ray._raylet, "AuthenticationTokenLoader", loader)
    ray_internals.forget_token()
    instance.reset_cache.assert_called_once()


def test_ray_resolves_the_address_and_names_the_job_folder(monkeypatch):
    stub(monkeypatch, services, "canonicalize_bootstrap_address", "head:1")
    assert ray_internals.resolve_address("auto") == "head:1"
    assert f'"{ray_internals.JOB_FOLDERS}"' in inspect.getsource(working_dir)


def test_an_autoscaler_is_seen(monkeypatch):
    state = ClusterResourceState(node_states=[NodeState(ray_node_type_name="small")])
    stub(monkeypatch, sdk, "get_cluster_resource_state", state)
    assert "worker.gcs_client = " in inspect.getsource(worker.connect)
    monkeypatch.setattr(worker.global_worker, "gcs_client", None, raising=False)
    assert ray_internals.autoscales()


def test_rays_gpus_are_counted(monkeypatch):
    manager = accelerators.NvidiaGPUAcceleratorManager
    stub(monkeypatch, manager, "get_current_node_num_accelerators", 3)
    stub(monkeypatch, accelerators, "get_accelerator_manager_for_resource", manager)
    assert ray_internals.detected_gpus() == 3


class Controller:
    """Fails the test when asked for an attribute that Tune's controller does not set."""

    def __init__(self, **values):
        self.values = values

    def __getattr__(self, name):
        assert name in TuneController.__init__.__code__.co_names, f"Tune has no {name}"
        return self.values.setdefault(name, set())


def test_the_controller_is_unwrapped():
    assert TrialRunnerWrapper.__name__ in TuneController._wrapped.__code__.co_names
    wrapper = TrialRunnerWrapper(controller := SimpleNamespace(), trial_executor=None)
    assert ray_internals.unwrap(wrapper) is controller


def test_idle_workers_are_kept():
    cache = _ObjectCache(may_keep_one=False)
    ray_internals.keep_idle_workers(Controller(_actor_cache=cache), "request", 2)
    assert [cache.cache_object("request", actor) for actor in "abc"] == [True, True, False]


def test_ended_trials_are_forgotten():
    ended, latest = (create_autospec(Trial, instance=True, trial_id=name) for name in "ab")
    controller = Controller(_trials=[ended, latest], _trial_metadata={"a": "", "b": ""})
    ray_internals.forget_ended_trials(controller)
    assert (controller._trials, controller._trial_metadata) == ([latest], {"b": ""})
