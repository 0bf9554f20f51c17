"""Launch kernels and upload small arrays, without waiting for the device."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import torch
import triton
from numpy.typing import NDArray
from torch import Tensor

from fairneg.system.garbage_collection import collection_paused

# The cells of one program's tile. On a GPU, 16 a thread stay in registers. The interpreter pays
# for each operation whatever its size, so it gets few, large tiles.
_IS_INTERPRETED = triton.knobs.runtime.interpret
_TILE_CELLS = 2**17 if _IS_INTERPRETED else 2**11
_MAX_ROWS = _TILE_CELLS // 16
# Without a stated limit, the assembler spills registers to fit more programs on a multiprocessor.
COMPILER_OPTIONS = {"maxnreg": 255, "enable_fp_fusion": True}


def tile(dim: int, depth: int = 1) -> dict[str, int]:
    """Return the `ROWS` and `COLUMNS` of a tile that holds `depth` embeddings in each row."""
    columns = triton.next_power_of_2(dim)
    return {"ROWS": min(max(_TILE_CELLS // (columns * depth), 1), _MAX_ROWS), "COLUMNS": columns}


def deep_tile(dim: int, depth: int) -> dict[str, int]:
    """Return a `tile` with its `DEPTH`, which is less than `depth` if the embeddings are wide."""
    depth = min(depth, max(_TILE_CELLS // triton.next_power_of_2(dim), 1))
    return tile(dim, depth) | {"DEPTH": depth}


def launch(kernel: Any, n_rows: int, *arguments: Any, **constants: Any) -> None:
    """Start a program for each `ROWS` of `n_rows`, on the device of the first argument."""
    if not n_rows:
        return
    if _IS_INTERPRETED:
        constants["ROWS"] = min(constants["ROWS"], triton.next_power_of_2(n_rows))
    device = arguments[0].device
    with torch.cuda.device(device) if device.type == "cuda" else nullcontext():
        kernel[(triton.cdiv(n_rows, constants["ROWS"]),)](
            *arguments, **constants, **COMPILER_OPTIONS
        )


def upload(values: NDArray, out: Tensor) -> Tensor:
    """Copy `values` into `out`. A copy from memory that is not pinned would wait for the device."""
    source = torch.from_numpy(values).to(out.dtype)
    return out.copy_(source.pin_memory() if out.is_cuda else source, non_blocking=True)


def capture(launches: Callable[[], None], device: torch.device) -> Callable[[], None] | None:
    """Record kernel launches in a CUDA graph without running them, and return what replays it.

    The result is None on a device that has no graphs.
    """
    if device.type != "cuda":
        return None
    graph = torch.cuda.CUDAGraph()
    # A collection could free an earlier run's graph, and that is not allowed during a capture.
    with torch.cuda.device(device), collection_paused():
        stream = torch.cuda.Stream()
        with torch.cuda.graph(graph, stream=stream, capture_error_mode="thread_local"):
            launches()
    return graph.replay
