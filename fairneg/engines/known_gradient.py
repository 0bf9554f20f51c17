"""Attach analytically derived gradients to a value, for autograd to use."""

from typing import Any

import torch
from torch import Tensor


class _KnownGradient(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, value: Tensor, gradients: tuple[Tensor, ...], *_: Tensor) -> Tensor:
        ctx.save_for_backward(*gradients)
        return value.clone()

    @staticmethod
    def backward(ctx: Any, *outer: Tensor) -> tuple[Tensor | None, ...]:
        return None, None, *(gradient * outer[0] for gradient in ctx.saved_tensors)


def with_gradients(value: Tensor, *pairs: tuple[Tensor, Tensor]) -> Tensor:
    """Make the scalar `value` differentiable, given (input, gradient for that input) pairs.

    One autograd node replaces a graph of small operations whose overhead exceeds their arithmetic.
    """
    inputs, gradients = zip(*pairs, strict=True)
    return _KnownGradient.apply(value, gradients, *inputs)
