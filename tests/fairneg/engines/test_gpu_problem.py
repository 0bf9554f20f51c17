"""A GPU that torch cannot use counts as none, with the true cause."""

import platform
import re

import pytest
import torch

from fairneg.engines.devices import gpu_problem, survey_gpus
from fairneg.training import resolve_config


def pretend_cuda(monkeypatch, error):
    def fail(*arguments, **options):
        raise error

    monkeypatch.setattr(torch.backends.cuda, "is_built", lambda: True)
    monkeypatch.setattr(torch, "ones", fail)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda index: (7, 0))
    monkeypatch.setattr(torch.cuda, "get_device_name", lambda index: "Tesla V100")
    monkeypatch.setattr(torch.cuda, "get_arch_list", lambda: ["sm_75", "sm_80"])


@pytest.mark.parametrize(
    ("message", "cause"),
    [
        (
            "CUDA error: no kernel image is available\nMore",
            "V100 is sm_70, .* only for sm_75, sm_80",
        ),
        ("Found no NVIDIA driver on your system.\nMore", "^Found no NVIDIA driver on your system$"),
    ],
)
def test_a_listed_gpu_that_runs_no_kernel(monkeypatch, caplog, message, cause):
    pretend_cuda(monkeypatch, RuntimeError(message))
    assert re.search(cause, gpu_problem())
    assert survey_gpus() == {"devices": [], "gpu_problem": gpu_problem()}
    uncached = resolve_config._has_usable_gpu.__wrapped__
    monkeypatch.setattr(resolve_config, "_has_usable_gpu", uncached)
    assert resolve_config.choose_device(resolve_config.resolve({})).type == "cpu"
    assert gpu_problem() in caplog.text


@pytest.mark.parametrize(
    ("system", "machine", "cause"),
    [("Darwin", "arm64", "Apple Silicon"), ("Linux", "x86_64", "a build without CUDA")],
)
def test_a_build_without_cuda(monkeypatch, system, machine, cause):
    monkeypatch.setattr(torch.backends.cuda, "is_built", lambda: False)
    monkeypatch.setattr(platform, "system", lambda: system)
    monkeypatch.setattr(platform, "machine", lambda: machine)
    assert cause in gpu_problem()
