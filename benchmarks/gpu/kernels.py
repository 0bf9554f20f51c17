"""Compile each variant of the Triton kernels for real GPUs, and print its registers and spills.

The engine makes its usual launches, which are compiled with Triton's usual specialisation, and not
run. No GPU is needed. TRITON_INTERPRET must not be 1.
"""

import argparse
import json
import re
import subprocess
import tempfile
from contextlib import suppress
from itertools import product
from types import SimpleNamespace
from typing import Any
from unittest import mock

import numpy as np
import torch
import triton
from triton.backends.compiler import GPUTarget

from benchmarks.tables import print_table
from fairneg import Negatives, TrainConfig, load_data
from fairneg.backbones.registry import find_backbone
from fairneg.engines.triton import launching
from fairneg.engines.triton.engine import TritonEngine
from fairneg.engines.triton.ranking import TritonRanker, sort_keys
from fairneg.metrics import TopLists


class _NoResultError(Exception):
    """Stops a caller that would read what a kernel has not written."""


def _launch_all(dim: int) -> None:
    data = load_data("demo")
    for backbone, optimizer in product(("mf", "lightgcn"), ("adam", "sparse_adam")):
        config = TrainConfig(backbone=backbone, optimizer=optimizer, dim=dim)
        engine = TritonEngine(config, data, find_backbone(backbone)(config, data))
        for weights, tau in product((None, np.ones(data.n_items)), (None, 0.4)):
            triples = engine.sample(Negatives(item_weights=weights, tau=tau), seed=0)
        engine.fit(triples)
        engine.fit(triples, lambda batch: batch.items.sum(), needs_items=True)
        engine.group_bce()
    ranker = TritonRanker(np.arange(data.n_users), data.train, data.valid, engine.device)
    with suppress(_NoResultError):
        ranker.count(engine.embeddings(), [20], TopLists.empty())


def _usage(cubin: bytes) -> dict[str, int]:
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(cubin)
        file.flush()
        command = [triton.knobs.nvidia.cuobjdump.path, "--dump-resource-usage", file.name]
        text = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    sizes = {name: int(size) for name, size in re.findall(r"(REG|STACK|LOCAL):(\d+)", text)}
    return {"registers": sizes["REG"], "spilled bytes": sizes["STACK"] + sizes["LOCAL"]}


def compile_all(capability: int, dim: int) -> list[dict[str, Any]]:
    """Return a row for each variant of a kernel, compiled for one kind of GPU."""
    rows = {}

    def compile_only(kernel: Any, n_rows: int, *arguments: Any, **constants: Any) -> None:
        compiled = kernel.warmup(*arguments, grid=(1,), **constants, **launching.COMPILER_OPTIONS)
        if compiled.hash not in rows:
            pairs = zip(kernel.arg_names, arguments, strict=False)
            flags = [f"no {name}" for name, value in pairs if value is None]
            flags += [name for name, value in constants.items() if value is True]
            rows[compiled.hash] = {
                "target": f"sm_{capability}",
                "dim": dim,
                "kernel": kernel.__name__,
                "variant": ", ".join(flags),
                **_usage(compiled.asm["cubin"]),
                "atomics": len(re.findall(r"\b(?:atom|red)\.", compiled.asm["ptx"])),
            }
        if kernel is sort_keys:
            raise _NoResultError
        for argument in arguments:  # Zero is a valid index for whoever reads the results.
            if isinstance(argument, torch.Tensor):
                argument.zero_()

    driver = SimpleNamespace(
        get_current_device=lambda: capability,
        get_current_stream=lambda device: 0,
        get_current_target=lambda: GPUTarget("cuda", capability, 32),
    )
    triton.runtime.driver.set_active(driver)
    with mock.patch.object(launching, "launch", compile_only):
        _launch_all(dim)
    return list(rows.values())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--capabilities", type=int, nargs="+", default=[80, 90])
    parser.add_argument("--dims", type=int, nargs="+", default=[64])
    parser.add_argument("--json", action="store_true")
    options = parser.parse_args()
    rows = [
        row for each in product(options.capabilities, options.dims) for row in compile_all(*each)
    ]
    if options.json:
        print(json.dumps(rows))
    else:
        print_table(rows)


if __name__ == "__main__":
    main()
