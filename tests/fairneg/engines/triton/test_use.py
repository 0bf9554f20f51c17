"""How a run comes to use the Triton engine, what it asks of a device, and the fallback."""

import gc
import json
import logging
import os
import subprocess
import sys
import sysconfig
from contextlib import nullcontext
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch

from fairneg import Trainer, train
from fairneg.engines import select
from fairneg.settings.config_errors import SettingError
from tests.support.datasets import tastes_dataset
from tests.support.engines import CPU, TRITON_DEVICES, advance, needs_interpreter
from tests.support.sweeps import tiny_data

launching = pytest.importorskip("fairneg.engines.triton.launching")
SMALL = {"dim": 8, "ks": 5, "batch_size": 200, "epochs": 2}
TRITON = SMALL | {"engine": "triton", "device": "cpu"}
ROOT = Path(__file__).parents[4]


@pytest.fixture
def first_use(monkeypatch):
    monkeypatch.setattr(select, "fallbacks", {})
    monkeypatch.setattr(select, "_passed", set())


def python(*arguments, **environment):
    command, environment = [sys.executable, *arguments], os.environ | environment
    done = subprocess.run(command, env=environment, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done


@pytest.mark.slow
def test_every_kernel_compiles_for_ampere_and_hopper_without_spills_or_atomics(tmp_path):
    environment = {"TRITON_INTERPRET": "0", "TRITON_CACHE_DIR": str(tmp_path)}
    rows = json.loads(python("-m", "benchmarks.gpu.kernels", "--json", **environment).stdout)
    sources = "".join(file.read_text() for file in Path(launching.__file__).parent.glob("*.py"))
    for target in ("sm_80", "sm_90"):
        compiled = {row["kernel"] for row in rows if row["target"] == target}
        assert len(compiled) == sources.count("launching.launch(")  # Each has one call.
    assert {(row["spilled bytes"], row["atomics"]) for row in rows} == {(0, 0)}


@pytest.mark.parametrize("device", TRITON_DEVICES)
def test_a_run_learns_repeats_and_resumes(device):
    settings = TRITON | {"device": device, "lr": 0.1, "epochs": 6, "method": "uns"}
    first, second = (Trainer(tastes_dataset(), settings) for _ in range(2))
    second.load_state_dict(advance(first, 4).state_dict())
    results = [advance(trainer).result() for trainer in (first, second)]
    assert results[0].engine == "triton" and results[0].valid["recall_at_5"] > 3 * 5 / 41
    assert all(map(torch.equal, *(result.embeddings for result in results)))


@needs_interpreter
def test_the_check_leaves_the_seeds_random_numbers_alone(first_use):
    first, second = (Trainer(tastes_dataset(), TRITON).method.model.table for _ in range(2))
    assert torch.equal(first, second)


@pytest.mark.slow
@needs_interpreter
@pytest.mark.parametrize(
    ("kernel", "fault", "cause"),
    [
        ("adam_step", "skip", "differ from the torch engine's"),
        ("bpr_terms", "raise", "PTX assembly aborted"),
        ("draw_triples", "zero", "impossible triples"),
        ("sort_keys", "reverse", "top-k lists differ"),
    ],
)
def test_a_faulty_kernel_gives_one_warning_and_the_torch_engine(
    first_use, monkeypatch, caplog, kernel, fault, cause
):
    launch = launching.launch

    def faulty(launched, n_rows, *arguments, **constants):
        own_fault = fault if launched.__name__ == kernel else None
        if own_fault == "raise":
            raise RuntimeError("PTX assembly aborted\nand many more lines")
        if own_fault == "reverse":
            arguments[0].copy_(arguments[0].where(arguments[0].isinf(), -arguments[0]))
        if own_fault != "skip":
            launch(launched, n_rows, *arguments, **constants)
        if own_fault == "zero":
            arguments[0][:, 2] = 0

    monkeypatch.setattr(launching, "launch", faulty)
    with caplog.at_level(logging.WARNING):
        trainers = [Trainer(tastes_dataset(), TRITON | {"dim": dim}) for dim in (8, 9)]
    (warning,) = caplog.messages
    assert cause in warning and select.fallbacks == {CPU: warning}
    assert [trainer.engine for trainer in trainers] == ["torch", "torch"]
    expected = train(tastes_dataset(), TRITON, engine="torch")
    assert all(map(torch.equal, advance(trainers[0]).result().embeddings, expected.embeddings))


@pytest.mark.parametrize(("lacks", "fix"), [("compiler", "gcc"), ("headers", "python3-dev")])
def test_a_gpu_node_without_build_tools_is_told_what_to_install(
    first_use, monkeypatch, tmp_path, lacks, fix
):
    from triton.runtime.build import _build

    (source := tmp_path / "launcher.c").write_text("#include <Python.h>\n")
    monkeypatch.delenv("CC", raising=False)
    if lacks == "compiler":
        monkeypatch.setenv("PATH", str(tmp_path))
    else:
        monkeypatch.setattr(sysconfig, "get_paths", lambda *_, **__: {"include": str(tmp_path)})

    def build():
        _build("launcher", str(source), str(tmp_path), [], [], [], [])

    assert not select._triton_passes(gpu := torch.device("cuda", 0), "launcher", build)
    assert f"install {fix})" in select.fallbacks[gpu]


def test_no_garbage_is_collected_during_a_capture(monkeypatch):
    for name in ("device", "Stream", "graph"):
        monkeypatch.setattr(torch.cuda, name, lambda *_, **__: nullcontext())
    monkeypatch.setattr(torch.cuda, "CUDAGraph", lambda: SimpleNamespace(replay=None))
    states = []
    launching.capture(lambda: states.append(gc.isenabled()), torch.device("cuda", 0))
    assert states == [False] and gc.isenabled()


def test_triton_on_a_cpu_needs_the_interpreter(monkeypatch):
    monkeypatch.delenv("TRITON_INTERPRET")
    with pytest.raises(SettingError, match="needs a CUDA device.*TRITON_INTERPRET=1"):
        Trainer(tastes_dataset(), TRITON)


@pytest.mark.slow
def test_without_triton_everything_else_works():
    script = f"""
import sys
sys.modules["triton"] = None
import fairneg, torch
from fairneg.engines import select
from tests.support.datasets import tastes_dataset
try:
    fairneg.train(tastes_dataset(), {TRITON})
except fairneg.InputError as error:
    print(error)
print(fairneg.train(tastes_dataset(), {SMALL}, device="cpu").engine)
select._AUTO["cpu"] = "triton"  # As on a GPU.
print(fairneg.train(tastes_dataset(), {SMALL}, device="cpu").engine)
"""
    done = python("-c", script)
    refusal, *engines = done.stdout.splitlines()
    assert "triton is not installed" in refusal and engines == ["fused", "torch"]
    assert done.stderr.count("The Triton engine cannot be used") == 1


@needs_interpreter
@pytest.mark.parametrize(
    ("settings", "launches_per_step", "waits"),
    [
        ({"method": "fairneg"}, 2, 4),
        ({"method": "nncf", "optimizer": "sparse_adam"}, 2, 3),
        ({"method": "stratified", "backbone": "lightgcn", "layers": 2}, 7, 3),
    ],
)
def test_a_step_is_a_few_launches_and_an_epoch_a_few_waits(settings, launches_per_step, waits):
    from tests.support.counted_device import counted_device

    totals = []
    for batch_size in (560, 280):
        with counted_device() as counts:
            options = {"device": "meta", "batch_size": batch_size, "eval_every": 2}
            trainer = Trainer(tastes_dataset(), SMALL | settings | options)
            trainer.step()
            counts.clear()
            trainer.step()
        totals.append([counter.total() for counter in vars(counts).values()])
    (launches, operators, _), more = totals
    assert more == [launches + launches_per_step, operators, waits]
    assert operators < 100


@needs_interpreter
def test_a_penalty_adds_no_wait_to_the_steps():
    from tests.support.counted_device import counted_device

    with counted_device() as counts:
        method = Trainer(tastes_dataset(), SMALL | {"method": "reg", "device": "meta"}).method
        triples = method.engine.sample(method.negatives(), 0)
        counts.clear()
        assert method.engine.fit(triples, method.penalty)["penalty_loss"] > 0
    assert counts.waits.total() == 1


@pytest.mark.slow
@needs_interpreter
def test_the_command_trains_with_it_and_prints_nothing_at_exit(tmp_path):
    settings = [f"--set={key}={value}" for key, value in (TRITON | {"epochs": 1}).items()]
    done = python(
        "-m", "sweeps", "train", f"--data={tiny_data(tmp_path / 'd')}", *settings, "--json"
    )
    assert json.loads(done.stdout)["engine"] == "triton" and "leak" not in done.stderr
